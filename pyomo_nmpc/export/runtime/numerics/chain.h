/* A chain of stages that have the same equations G(s, v, w) = 0, such as the intervals of a horizon.
 *
 * The entering state s and the controls v determine the internal variables w, and some of all these enter the next
 * stage. A stage's *nodes* are the steps of its variables, the linearized values of its other functions, and last the
 * constant 1. Its sparse LU factors are a *program*: row r sets node[target[r]] to a weighted sum of other nodes. With
 * n equations, the first n rows substitute forward, the next n backward, and the rest give the other functions. */
#ifndef RUNTIME_CHAIN_H
#define RUNTIME_CHAIN_H

#include "tape.h"

typedef struct {
    const Index *target, *start, *stop, *source;
    const Index *driven_stop; /* where a row ends if the constant node is zero */
    const Index *pivot_row;   /* the equation of each forward row */
    int inverses;             /* where the values -1 / pivot stand among the coefficients */
    /* For a small stage, the same as straight code; or NULL. */
    void (*seeded)(const double *coefficient, double *nodes);
    void (*block)(const double *coefficient, double *nodes, size_t width);
} Program;

typedef struct {
    int states, controls, variables, parameters;
    int equations, functions; /* the equations are the first functions */
    int checked;              /* the first functions, which must be numbers */
    int one;                  /* the constant node */
    int room;                 /* for the coefficients of one stage */
    const Index *leaving;     /* the variables that are the next stage's state */
    Tape tape;                /* variables and parameters -> the functions, and then their slopes */
    const Index *row_start, *column, *place; /* those as a sparse matrix in the nodes, and among the results */

    Program program; /* for the pivot order that was found at the export */
    /* While it is factored, a forward row starts with its entries of L, in the pivots' order, and a backward row with
     * its own node. */
    const Index *factored_source, *lower_stop, *back_row;
    const Index *arrangement; /* where each coefficient stands then */
} Stage;

typedef struct {
    double *slots, *results, *factors; /* LANES for each of a tape's slots, of its results, and of the coefficients */
    double *nodes;                     /* MOST_BLOCK for each node */
} Scratch;

typedef struct {
    const Stage *stage;
    int length;
    double *found;               /* [stage][function], where the chain is linearized */
    double *coefficient;         /* [stage][room] */
    Index *repivoted;            /* the programs of the stages for which the exported pivot order has gone bad */
    unsigned char *is_repivoted; /* by stage */
    Scratch scratch;
} Chain;

#define REPIVOTED_SIZE(equations, functions, room) (4 * (equations) + 3 * (functions) + (room))

/* These declare the memory of a chain and of the scratch, from the sizes of the tables, and make a Chain of both. */
#define CHAIN_MEMORY(KIND, length)                                                                   \
    struct {                                                                                         \
        double coefficient[(length) * KIND##_ROOM], found[(length) * KIND##_FUNCTIONS];              \
        Index repivoted[(length) * REPIVOTED_SIZE(KIND##_EQUATIONS, KIND##_FUNCTIONS, KIND##_ROOM)]; \
        unsigned char is_repivoted[length];                                                          \
    }
#define SCRATCH_MEMORY                                                                                \
    struct {                                                                                          \
        double slots[MOST_SLOTS * LANES], results[MOST_RESULTS * LANES], factors[MOST_ENTRIES * LANES]; \
        double nodes[MOST_NODES * MOST_BLOCK];                                                        \
    }
#define CHAIN(stage, length, memory, scratch)                                                                \
    ((Chain){stage, length, (memory).found, (memory).coefficient, (memory).repivoted, (memory).is_repivoted, \
             {(scratch).slots, (scratch).results, (scratch).factors, (scratch).nodes}})

INLINE int rows_in(const Stage *stage) { return stage->equations + stage->functions; }
INLINE double *coefficients_of(const Chain *chain, int k)
{
    return chain->coefficient + (size_t)k * chain->stage->room;
}

INLINE Index *repivoted_tables(const Chain *chain, int k)
{
    const Stage *stage = chain->stage;
    return chain->repivoted + (size_t)k * REPIVOTED_SIZE(stage->equations, stage->functions, stage->room);
}

INLINE Program program_of(const Chain *chain, int k)
{
    if (!chain->is_repivoted[k])
        return chain->stage->program;
    const Index *tables = repivoted_tables(chain, k);
    int rows = rows_in(chain->stage);
    return (Program){.target = tables, .start = tables + rows, .stop = tables + 2 * rows, .source = tables + 3 * rows,
                     .driven_stop = tables + 2 * rows, .pivot_row = chain->stage->program.pivot_row};
}

/* Run a tape of the variables and parameters for up to eight stages from the k-th on. Returns how many. */
LOCAL int run_for_stages(const Chain *chain, const Tape *tape, const double *plan, const double *parameters, int k)
{
    const Stage *s = chain->stage;
    int count = LEAST(LANES, chain->length - k);
    double *slots = chain->scratch.slots;
    load_lanes(slots, plan + k * s->variables, s->variables, s->variables, count);
    load_lanes(slots + s->variables * LANES, parameters + k * s->parameters, s->parameters, s->parameters, count);
    run_tape(tape, slots, chain->scratch.results, count);
    return count;
}

/* The first results of that, as rows[lane][size]. */
LOCAL void store_lanes(const Chain *chain, double *rows, int size, int count)
{
    for (int lane = 0; lane < count; lane++)
        for (int i = 0; i < size; i++)
            rows[lane * size + i] = chain->scratch.results[i * LANES + lane];
}

/* found[stage][size] for all stages. */
LOCAL void evaluate(const Chain *chain, const Tape *tape, const double *plan, const double *parameters, double *found,
                    int size)
{
    for (int k = 0; k < chain->length; k += LANES)
        store_lanes(chain, found + k * size, size, run_for_stages(chain, tape, plan, parameters, k));
}

#endif
