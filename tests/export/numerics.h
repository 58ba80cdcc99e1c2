/* The runtime's numerics as plain functions, for the tables `tested_tape` and `tested_stage`. */
#include "runtime_active_set.h"
#include "runtime_dense.h"

#define MOST_ROWS 40
#define QP_SIZE 8
#define LENGTH 11

static SCRATCH_MEMORY scratch;
static CHAIN_MEMORY(TESTED, LENGTH) stages;
static QP_MEMORY(MOST_ROWS, QP_SIZE) qp;

/* `table` has the rows value, lower, upper, penalty and give. Returns the rows that it has started from, or -1. */
int least_distance(int rows, const double *normal, const double *table, int is_warm, double *e)
{
    LeastDistance q = LEAST_DISTANCE(qp, rows);
    double *parts[] = {qp.value, qp.lower, qp.upper, qp.penalty, qp.give};
    copy(MATRIX(qp.normal).at, normal, rows * QP_SIZE);
    for (int i = 0; i < 5; i++)
        copy(parts[i], table + i * rows, rows);
    if (!is_warm)
        qp.holding = (Holding){0, 0};
    const int held = qp.holding.count, is_solved = solve_least_distance(&q);
    copy(e, qp.e, QP_SIZE);
    return is_solved ? held : -1;
}

double eliminated(double *matrix, int width, int size, int first)
{
    return eliminate((Matrix){matrix, width}, size, first);
}

void triangular(double *matrix, int rows, int width)
{
    make_triangular((Matrix){matrix, width}, rows, width, scratch.nodes);
}

void tape_at(const double *arguments, int count, double *results)
{
    load_lanes(scratch.slots, arguments, tested_tape.arguments, tested_tape.arguments, count);
    run_tape(&tested_tape, scratch.slots, results, count);
}

/* Each stage's nodes for a step of 1 in its state, by itself and in a block of directions; and whether it has pivots
 * of its own. */
int linearized(const double *plan, const double *parameters, double *nodes, double *in_block, double *is_repivoted)
{
    const Chain chain = CHAIN(&tested_stage, LENGTH, stages, scratch);
    const int status = linearize(&chain, plan, parameters), count = tested_stage.one + 1;
    for (int k = 0; status == OK && k < LENGTH; k++) {
        double *own = nodes + k * count;
        own[0] = own[count - 1] = 1.0;
        sweep_one(&chain, k, own);
        clear(scratch.nodes, count * LANES);
        scratch.nodes[3] = scratch.nodes[(count - 1) * LANES + 3] = 1.0;
        sweep_block(&chain, k, 1, LANES);
        for (int i = 0; i < count; i++)
            in_block[k * count + i] = scratch.nodes[i * LANES + 3];
        is_repivoted[k] = stages.is_repivoted[k];
    }
    return status;
}
