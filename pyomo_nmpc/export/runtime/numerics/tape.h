/* A model's functions, as a list of scalar operations that is run for eight points at once.
 *
 * As a table, a model of any size compiles in seconds. Instructions come in runs of one operation, so the choice of
 * the operation costs next to nothing. The including file defines the unsigned type Index. */
#ifndef RUNTIME_TAPE_H
#define RUNTIME_TAPE_H

#include "vectors.h"

enum {
    OP_FUSED, OP_DIV, OP_FABS, OP_RESULT, OP_SQRT, OP_EXP, OP_LOG, OP_POW, OP_IF_ELSE_ZERO,
    OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH, OP_TANH, OP_ASINH, OP_ACOSH, OP_ATANH,
    OP_FLOOR, OP_CEIL, OP_SIGN, OP_FMIN, OP_FMAX, OP_LT, OP_LE, OP_EQ, OP_NE, OP_NOT, OP_AND, OP_OR,
    OP_LOCATE, OP_ENTRY
};

/* Its slots hold the arguments, then the constants, then what is computed. */
typedef struct {
    int arguments, constants, runs;
    const double *constant;
    const int *run;       /* the operation, and where its run ends */
    const Index *program; /* the target and three operands; the target of OP_RESULT is a result's number */
    const double *gain;   /* of the third operand: OP_FUSED is a b + gain c, and OP_RESULT is gain c */
    const double *pool;   /* the model's tables, each as its length and then its values */
} Tape;

/* How many of a table's increasing values are at most x. */
LOCAL double locate(const double *table, double x)
{
    int low = 0, high = (int)table[0];
    while (low < high) {
        int middle = (low + high) / 2;
        if (table[1 + middle] <= x)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

#define BY_LANE(operation, value)                     \
    case operation:                                   \
        for (int lane = 0; lane < count; lane++) {    \
            double a = first[lane], b = second[lane]; \
            (void)b;                                  \
            target[lane] = (value);                   \
        }                                             \
        break

LOCAL void lane_by_lane(int operation, const double *pool, double *target, const double *first, const double *second,
                        int count)
{
    switch (operation) {
        BY_LANE(OP_SQRT, sqrt(a));
        BY_LANE(OP_EXP, exp(a));
        BY_LANE(OP_LOG, log(a));
        BY_LANE(OP_POW, pow(a, b));
        BY_LANE(OP_IF_ELSE_ZERO, a != 0 ? b : 0.0);
        BY_LANE(OP_SIN, sin(a));
        BY_LANE(OP_COS, cos(a));
        BY_LANE(OP_TAN, tan(a));
        BY_LANE(OP_ASIN, asin(a));
        BY_LANE(OP_ACOS, acos(a));
        BY_LANE(OP_ATAN, atan(a));
        BY_LANE(OP_SINH, sinh(a));
        BY_LANE(OP_COSH, cosh(a));
        BY_LANE(OP_TANH, tanh(a));
        BY_LANE(OP_ASINH, asinh(a));
        BY_LANE(OP_ACOSH, acosh(a));
        BY_LANE(OP_ATANH, atanh(a));
        BY_LANE(OP_FLOOR, floor(a));
        BY_LANE(OP_CEIL, ceil(a));
        BY_LANE(OP_SIGN, a > 0 ? 1.0 : a < 0 ? -1.0 : a);
        BY_LANE(OP_FMIN, a < b || isnan(b) ? a : b);
        BY_LANE(OP_FMAX, a > b || isnan(b) ? a : b);
        BY_LANE(OP_LT, a < b);
        BY_LANE(OP_LE, a <= b);
        BY_LANE(OP_EQ, a == b);
        BY_LANE(OP_NE, a != b);
        BY_LANE(OP_NOT, a == 0);
        BY_LANE(OP_AND, a != 0 && b != 0);
        BY_LANE(OP_OR, a != 0 || b != 0);
        BY_LANE(OP_LOCATE, locate(pool + (int)b, a));
        BY_LANE(OP_ENTRY, a >= 0 && a < pool[(int)b] ? pool[(int)b + 1 + (int)a] : (double)NAN);
    }
    for (int lane = count; lane < LANES; lane++)
        target[lane] = target[count - 1];
}

/* Fill slots from `count` rows of `size` values each. The lanes that are left repeat the last row. */
LOCAL void load_lanes(double *slots, const double *rows, int size, int stride, int count)
{
    const double *row[LANES];
    for (int lane = 0; lane < LANES; lane++)
        row[lane] = rows + LEAST(lane, count - 1) * stride;
    for (int i = 0; i < size; i++) {
        UNROLLED for (int lane = 0; lane < LANES; lane++) slots[i * LANES + lane] = row[lane][i];
    }
}

#define BY_VECTOR(operation, into, value)                   \
    case operation:                                         \
        for (; at < end; at += 4, gain++) {                 \
            double *target = into + (size_t)at[0] * LANES;  \
            const double *a = slots + (size_t)at[1] * LANES; \
            const double *b = slots + (size_t)at[2] * LANES; \
            const double *c = slots + (size_t)at[3] * LANES; \
            const double factor = *gain;                    \
            (void)a, (void)b, (void)c, (void)factor;        \
            EACH(i, LANES) AT(target + i) = (value);        \
        }                                                   \
        break

/* For the arguments in the first `count` lanes of the slots, into results[number][lane]. */
LOCAL void run_tape(const Tape *tape, double *slots, double *results, int count)
{
    const Index *at = tape->program;
    const double *gain = tape->gain;
    for (int i = 0; i < tape->constants; i++) {
        EACH(c, LANES) AT(slots + (tape->arguments + i) * LANES + c) = tape->constant[i] - ZERO;
    }
    for (int run = 0; run < tape->runs; run++) {
        const Index *end = tape->program + 4 * tape->run[2 * run + 1];
        switch (tape->run[2 * run]) {
            BY_VECTOR(OP_FUSED, slots, OF(a + i) * OF(b + i) + factor * OF(c + i));
            BY_VECTOR(OP_DIV, slots, OF(a + i) / OF(b + i));
            BY_VECTOR(OP_FABS, slots, vector_size_of(OF(a + i)));
            BY_VECTOR(OP_RESULT, results, factor * OF(c + i));
        default:
            for (; at < end; at += 4, gain++)
                lane_by_lane(tape->run[2 * run], tape->pool, slots + at[0] * LANES, slots + at[1] * LANES,
                             slots + at[2] * LANES, count);
        }
    }
}

#endif
