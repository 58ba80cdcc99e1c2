/* All that a controller knows, and its scratch. Sizes and tables come from the generated file that is included first.
 *
 * The horizon is a chain of STAGES. Its entering state has the plant's states, the inputs in force, the present
 * disturbances, parameters and time, and the controls that are still waiting in a dead time. Variables are scaled,
 * unless they are said to be in the model's units. A stage's ROWS can have limits: its variables, then its constraints.
 * The nodes after those are the residuals, whose squares are the cost. */
#ifndef RUNTIME_CONTROL_MEMORY_H
#define RUNTIME_CONTROL_MEMORY_H

#include "../numerics/active_set.h"
#include "../numerics/dense.h"
#include "../numerics/point.h"

#define PREVIOUS STATES
#define PRESENT (STATES + INPUTS)
#define WAITING (PRESENT + GIVEN)
#define INTERNAL (ENTERING + INPUTS)
#define VARIABLES HORIZON_VARIABLES
#define EQUATIONS HORIZON_EQUATIONS
#define FUNCTIONS HORIZON_FUNCTIONS
#define PARAMETERS HORIZON_PARAMETERS
#define NODES (VARIABLES + FUNCTIONS - EQUATIONS) /* but for the constant, whose number this is */
#define RESIDUALS (NODES - ROWS)

/* A sweep's directions are the entering state, the constant, and then all moves or the controls of one stage. */
#define FIRST_MOVE PADDED(ENTERING + 1)
#define ALL_DIRECTIONS (CONDENSES ? FIRST_MOVE + PADDED(MOVES) : LANES)
#define STAGE_DIRECTIONS PADDED(ENTERING + 1 + INPUTS)
#define MOST_RECORDED (HAS_CURVATURE ? NODES + 1 : RESIDUALS)
#define RECORDS MOST(MOST_RECORDED, LEAST(STAGES * DENSE_RESIDUALS, 128) + RESIDUALS)
#define VIOLATIONS (STAGES * (EQUATIONS + ROWS) + ENTERING)

enum { CLEAR_OF_LIMITS, CLOSE_TO_LIMITS, BEYOND_LIMITS };
enum { LOWER, UPPER, SOFT, QUADRATIC };

typedef double Variables[VARIABLES];
typedef Variables Plan[STAGES];

typedef struct {
    int status;
    int cause;       /* the first failure on the way to that, or OK */
    int row;         /* to blame for INFEASIBLE. The solution then violates the limits least */
    int has_iterate; /* `iterate` is the solution, or where the iterations have stopped. A single step has none */
} Result;

INLINE Result result_of(int status) { return (Result){status, status, -1, 0}; }
INLINE int is_among(int status, unsigned long statuses) { return (int)(statuses >> status & 1); }
INLINE int is_solved(Result result) { return is_among(result.status, ARE_SOLVED); }

/* Until there is a solution, the cause that is reported stays the first. */
LOCAL Result followed_by(Result earlier, Result later)
{
    if (!is_solved(later)) {
        later.cause = earlier.cause != OK ? earlier.cause : later.cause;
        later.has_iterate |= earlier.has_iterate;
    }
    return later;
}

/* What the user sets, in the model's units, and the horizon's numbers that follow from it. */
typedef struct {
    double setpoint[SOME(TRACKED)], weight[TRACKED + INPUTS], limit[LIMITS][4];
    double parameters[LEAD + STAGES][PARAMETERS], lower[STAGES][ROWS], upper[STAGES][ROWS], cost_scale;
    int is_stale;
} Numbers;

typedef struct {
    double carried[ENTERING][MOST(ALL_DIRECTIONS, STAGE_DIRECTIONS)]; /* the entering state in each direction */
    double recorded[RECORDS][MOST(ALL_DIRECTIONS, STAGE_DIRECTIONS)];
    double weighted[RECORDS][MOST(ALL_DIRECTIONS, STAGE_DIRECTIONS)];
    double system[CONDENSES ? PADDED(MOVES) : 1][ALL_DIRECTIONS + PADDED(MOVES)];
    double peak[ALL_DIRECTIONS];
    double exits[ENTERING + 1][STAGE_DIRECTIONS], hessian[STAGE_DIRECTIONS][STAGE_DIRECTIONS];
    double to_go[FIRST_MOVE][STAGE_DIRECTIONS], product[STAGE_DIRECTIONS][STAGE_DIRECTIONS];
    double stage_system[PADDED(INPUTS)][FIRST_MOVE + 2 * PADDED(INPUTS)];
    double by_state[ENTERING + 1][LANES], by_move[MOVES][LANES];
    double gain[STAGES][INPUTS][ENTERING + 1], root[STAGES][INPUTS][INPUTS];
    int by_riccati;
} Reduction;

/* The exact Hessian, and what makes it convex. */
typedef struct {
    double entry[HAS_CURVATURE ? STAGES : 1][SOME(CURVATURES)];
    double arguments[LANES][HAS_CURVATURE ? PARAMETERS + 1 + FUNCTIONS : 1];
    double damping, stiffness, last_damping;
    unsigned char is_active[HAS_CURVATURE ? STAGES : 1][ROWS];
    int is_used;
} Curvature;

typedef struct {
    double slope[QP_ROWS][FIRST_MOVE], change[FIRST_MOVE]; /* of the rows in the state; and that less the plan's, 1 */
    QP_MEMORY(QP_ROWS, MOVES) dense;
    double in_plan[QP_ROWS];
    double state[ENTERING];
    double anchor[ENTERING], reach[ENTERING]; /* where it is posed, and how far it holds */
    double values[STAGES][NODES], cost;       /* after the step */
    double weight[HAS_BOUND ? STAGES : 1][ROWS], growth, expected_moves[MOVES];
    int row[QP_ROWS], rows, active_set_guess[QP_ROWS], guessed_rows, violated[STAGES * ROWS]; /* stage * ROWS + node */
    int standing, elastic, is_unswept, is_bounded;
    unsigned char is_in[STAGES][ROWS];
} Qp;

typedef struct {
    double found[STAGES][FUNCTIONS], change[STAGES][NODES + 1], residuals[STAGES][SOME(RESIDUALS)];
    double steps[VARIABLES], proven[VARIABLES], expected[ENTERING];
    double prediction_errors[ENTERING], effects[1 + ROWS][STEP_TEST_LATEST];
    int skipped, is_noted;
} StepCheck;

typedef struct {
    double cost, violation[VIOLATIONS];
} Merit;

typedef struct {
    Merit history[LINE_SEARCH_REMEMBERED_ITERATES], trial;
    double weight[VIOLATIONS], multiplier[VIOLATIONS]; /* laid out like the violations */
    Plan start, found;
    double first_controls[INPUTS]; /* of the plan from which the iterations have started */
    int iterations, most_iterations;
    int simulates; /* the line search solves the equations for each trial's controls */
} Sqp;

typedef struct {
    Plan plan, linearized;
    double duals[VIOLATIONS], damping; /* with which the exact Hessian is found at the plan */
    double initial[ENTERING], objective;
    double last_step, saddle_free_cost;
    Result prepared;
    int has_plan, is_guess, growing_steps, had_solution;
    int is_posed, has_stepped; /* a QP waits for feedback; and the solution is still in that */
    int iterate_is_posed;      /* the present QP's solution is the iterate */
} Solver;

/* The stages before the horizon, whose controls are on their way through a dead time. */
typedef struct {
    CHAIN_MEMORY(HORIZON, SOME(LEAD)) chain;
    double plan[SOME(LEAD)][VARIABLES], trial[SOME(LEAD)][VARIABLES], found[SOME(LEAD)][FUNCTIONS];
    double known[SOME(LEAD)][INTERNAL], sizes[VARIABLES], rate;
    int has_plan, is_solved, is_current, status;
} DelayPredictor;

typedef struct {
    SCRATCH_MEMORY scratch;
    Reduction reduction;
    Qp qp;
    CHAIN_MEMORY(HORIZON, STAGES) chain;
    CHAIN_MEMORY(POINT, 1) point_chain;
    QP_MEMORY(INPUTS + COUPLED, INPUTS) projection;
    Numbers numbers;
    Curvature curvature;
    StepCheck check;
    Sqp sqp;
    Solver solver;
    DelayPredictor predictor;
    Plan last_solution, iterate, guess, simulated, chosen;
    double step[MOST(STAGES, LEAD)][VARIABLES], point[POINT_VARIABLES], point_scratch[4 * POINT_VARIABLES];

    double entering[ENTERING], history[SOME(HISTORY)]; /* in the model's units */
    double expected[ENTERING], last_state[ENTERING], clock;
    int64_t sample, solved_sample;
    int is_prepared, has_last_state, has_move_to_finish;
    int has_last_solution, fallback, blamed;
    int is_as_exported; /* nothing has changed since an export that came before the first plan */
    unsigned char is_lost[SOME(GIVEN) + SOME(HISTORY)];
} Controller;

INLINE Chain horizon_of(Controller *m) { return CHAIN(&horizon_stage, STAGES, m->chain, m->scratch); }
INLINE const double *parameters_of(const Controller *m)
{
    return (const double *)m->numbers.parameters + LEAD * PARAMETERS;
}
INLINE double time_of(const Controller *m) { return m->clock + (double)m->sample * SAMPLE_TIME; }

/* A node where the horizon is linearized, with the plan's value for a variable. */
INLINE double linearized_node(const Controller *m, int k, int node)
{
    return node < VARIABLES ? m->solver.linearized[k][node]
                            : m->chain.found[k * FUNCTIONS + EQUATIONS + node - VARIABLES];
}

/* Make all copies of a variable equal to the first. */
LOCAL void link_stages(Variables *plan)
{
    for (int k = 1; k < STAGES; k++) {
        for (int i = 0; i < ENTERING; i++)
            plan[k][i] = plan[k - 1][horizon_stage.leaving[i]];
        for (int i = 0; first_move[k] < 0 && i < INPUTS; i++)
            plan[k][ENTERING + i] = plan[k][PREVIOUS + i];
    }
}

/* The entering state that a plan expects a sample later. */
LOCAL void following_state(Variables *plan, double *state)
{
    for (int i = 0; i < ENTERING; i++)
        state[i] = plan[LEAST(STRIDE, STAGES) - 1][horizon_stage.leaving[i]];
}

#endif
