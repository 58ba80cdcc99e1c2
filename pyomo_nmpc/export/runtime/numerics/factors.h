/* Linearize a chain, and factor eight of its stages at once. */
#ifndef RUNTIME_FACTORS_H
#define RUNTIME_FACTORS_H

#include "pivoting.h"

#define LANES_OF(array, i) ((array) + (size_t)(i) * LANES)

/* The tape's results -> the scratch's factors, in the exported pivot order. */
LOCAL void eliminate_lanes(const Stage *s, const Scratch *scratch)
{
    const Index *start = s->program.start, *source = s->factored_source;
    const int n = s->equations;
    double *row = scratch->nodes, *factors = scratch->factors;
    const double *results = scratch->results;
    clear(row, (s->one + 1) * LANES);
    for (int p = 0; p < n; p++) {
        Vector kept[LANES / WIDE];
        size_t equation = s->program.pivot_row[p];
        for (size_t a = s->row_start[equation], stop = s->row_start[equation + 1]; a < stop; a++) {
            EACH(c, LANES) AT(LANES_OF(row, s->column[a]) + c) = OF(LANES_OF(results, s->place[a]) + c);
        }
        for (size_t e = start[p], last = s->lower_stop[p]; e < last; e++) {
            size_t back = s->back_row[source[e]];
            EACH(c, LANES) kept[c / WIDE] = OF(LANES_OF(row, source[e]) + c);
            for (size_t g = start[back] + 1u, stop = start[back + 1]; g < stop; g++) {
                double *target = LANES_OF(row, source[g]);
                EACH(c, LANES) AT(target + c) += kept[c / WIDE] * OF(LANES_OF(factors, g) + c);
            }
        }
        EACH(c, LANES) kept[c / WIDE] = -1.0 / OF(LANES_OF(row, s->program.target[p]) + c);
        EACH(c, LANES) AT(LANES_OF(factors, s->program.inverses + p) + c) = kept[c / WIDE];
        for (int backward = 0; backward < 2; backward++) {
            int r = backward ? 2 * n - 1 - p : p;
            for (size_t e = start[r], stop = start[r + 1]; e < stop; e++) {
                double *entry = LANES_OF(row, source[e]);
                EACH(c, LANES) AT(LANES_OF(factors, e) + c) = OF(entry + c) * kept[c / WIDE];
                EACH(c, LANES) AT(entry + c) = ZERO;
            }
        }
        EACH(c, LANES) AT(LANES_OF(factors, start[2 * n - 1 - p]) + c) = ZERO + 1.0;
    }
    for (size_t a = s->row_start[n], e = start[2 * n]; a < s->row_start[s->functions]; a++, e++) {
        EACH(c, LANES) AT(LANES_OF(factors, e) + c) = OF(LANES_OF(results, s->place[a]) + c);
    }
}

/* Solve for a trial right-hand side, and sum the rows' relative residuals. A function that is no number gives NaN. */
LOCAL void backward_errors(const Stage *s, const Scratch *scratch, double *errors)
{
    const Index *start = s->program.start, *source = s->factored_source;
    double *nodes = scratch->nodes;
    Vector error[LANES / WIDE], sum[LANES / WIDE], terms[LANES / WIDE];
    for (int node = 0; node <= s->states + s->controls; node++) {
        EACH(c, LANES)
            AT(LANES_OF(nodes, node < s->states + s->controls ? node : s->one) + c) = ZERO + trial_value(node);
    }
    EACH(c, LANES) error[c / WIDE] = ZERO;
    for (int r = 0; r < s->equations + s->checked; r++) {
        EACH(c, LANES) sum[c / WIDE] = ZERO;
        for (size_t e = start[r], stop = start[r + 1]; e < stop; e++) {
            EACH(c, LANES) sum[c / WIDE] += OF(LANES_OF(scratch->factors, e) + c) * OF(LANES_OF(nodes, source[e]) + c);
        }
        EACH(c, LANES) AT(LANES_OF(nodes, s->program.target[r]) + c) = sum[c / WIDE];
        EACH(c, LANES) error[c / WIDE] += 0.0 * sum[c / WIDE];
    }
    for (int row = 0; row < s->equations; row++) {
        EACH(c, LANES) sum[c / WIDE] = terms[c / WIDE] = ZERO;
        for (size_t a = s->row_start[row], stop = s->row_start[row + 1]; a < stop; a++) {
            EACH(c, LANES) {
                Vector entry = OF(LANES_OF(scratch->results, s->place[a]) + c);
                Vector value = OF(LANES_OF(nodes, s->column[a]) + c);
                sum[c / WIDE] += entry * value;
                terms[c / WIDE] += vector_size_of(entry) * (vector_size_of(value) + 1.0);
            }
        }
        EACH(c, LANES) error[c / WIDE] += vector_size_of(sum[c / WIDE]) / terms[c / WIDE];
    }
    EACH(c, LANES) AT(errors + c) = error[c / WIDE];
}

/* Give each stage its coefficients in one piece. */
LOCAL void spread_lanes(const Chain *chain, int k, int count)
{
    const Stage *s = chain->stage;
    double *coefficient[LANES];
    for (int lane = 0; lane < LANES; lane++) /* the lanes that are left repeat the last stage */
        coefficient[lane] = coefficients_of(chain, k + LEAST(lane, count - 1));
    for (int e = 0, entries = s->program.inverses + s->equations; e < entries; e++) {
        const double *factors = LANES_OF(chain->scratch.factors, s->arrangement[e]);
        UNROLLED for (int lane = 0; lane < LANES; lane++) coefficient[lane][e] = factors[lane];
    }
}

/* At plan[stage][variable] and parameters[stage][parameter]. After a failure, the factors are of no use. */
LOCAL int linearize(const Chain *chain, const double *plan, const double *parameters)
{
    const Stage *s = chain->stage;
    for (int k = 0; k < chain->length; k += LANES) {
        double errors[LANES];
        int count = run_for_stages(chain, &s->tape, plan, parameters, k);
        store_lanes(chain, chain->found + k * s->functions, s->functions, count);
        eliminate_lanes(s, &chain->scratch);
        backward_errors(s, &chain->scratch, errors);
        spread_lanes(chain, k, count);
        for (int lane = 0; lane < count; lane++) {
            chain->is_repivoted[k + lane] = 0;
            int status = errors[lane] <= ACCURATE ? OK : pivot_again(chain, k + lane, chain->scratch.results + lane);
            if (status != OK)
                return status;
        }
    }
    return OK;
}

#endif
