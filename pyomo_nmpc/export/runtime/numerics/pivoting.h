/* New pivots for one stage, whose factors are not accurate in the exported order. This is slow, and seldom needed. */
#ifndef RUNTIME_PIVOTING_H
#define RUNTIME_PIVOTING_H

#include "sweeps.h"

/* A right-hand side with no pattern, from which the backward error is measured. */
INLINE double trial_value(int node) { return 0.5 + (double)((unsigned)node * 40503u % 65536u) / 65536; }

/* `entry` is the stage's lane in a tape's results. */
LOCAL double repivoted_backward_error(const Chain *chain, int k, const double *entry)
{
    const Stage *s = chain->stage;
    double *nodes = chain->scratch.nodes, error = 0.0;
    for (int node = 0; node <= s->one; node++)
        nodes[node] = trial_value(node);
    sweep_one(chain, k, nodes);
    for (int row = 0; row < s->equations; row++) {
        double residual = 0.0, terms = 0.0;
        for (size_t a = s->row_start[row]; a < s->row_start[row + 1]; a++) {
            residual += entry[s->place[a] * LANES] * nodes[s->column[a]];
            terms += fabs(entry[s->place[a] * LANES]) * (fabs(nodes[s->column[a]]) + 1.0);
        }
        error += fabs(residual) / terms;
    }
    return error;
}

/* Row by row, in the exported order. A row keeps its exported pivot if that is at least `threshold` times its largest
 * candidate, which keeps the factors sparse. Returns 0 if there is no pivot, or no room. */
LOCAL int factor_with_pivoting(const Chain *chain, int k, const double *entry, double threshold)
{
    const Stage *s = chain->stage;
    const int n = s->equations, rows = rows_in(s), first = s->states + s->controls;
    Index *target = repivoted_tables(chain, k), *start = target + rows, *stop = start + rows, *source = stop + rows;
    double *coefficient = coefficients_of(chain, k), *row = chain->scratch.nodes, *is_open = row + s->one + 1;
    int used = n;
    for (int node = 0; node <= s->one; node++)
        is_open[node] = node >= first && node < s->variables;
    for (int p = 0; p < s->functions; p++) {
        int function = p < n ? (int)s->program.pivot_row[p] : p, pivot = -1;
        clear(row, s->one + 1);
        for (size_t a = s->row_start[function]; a < s->row_start[function + 1]; a++)
            row[s->column[a]] = entry[s->place[a] * LANES];
        if (p < n) {
            for (int q = 0; q < p; q++) {
                int back = 2 * n - 1 - q;
                for (size_t e = start[back] + 1u; row[target[q]] != 0 && e < stop[back]; e++)
                    row[source[e]] += row[target[q]] * coefficient[e];
            }
            for (int node = first; node < s->variables; node++)
                if (is_open[node] != 0 && fabs(row[node]) > (pivot < 0 ? 0.0 : fabs(row[pivot])))
                    pivot = node;
            if (pivot < 0)
                return 0;
            if (is_open[s->program.target[p]] != 0 && fabs(row[s->program.target[p]]) >= threshold * fabs(row[pivot]))
                pivot = (int)s->program.target[p];
            coefficient[p] = -1.0 / row[pivot];
            row[pivot] = is_open[pivot] = 0.0;
        }
        for (int backward = 0; backward <= (p < n); backward++) {
            int r = p >= n ? n + p : backward ? 2 * n - 1 - p : p;
            target[r] = (Index)(p < n ? pivot : s->variables + p - n);
            start[r] = (Index)used;
            for (int node = -backward; node <= s->one; node++) {
                if (node >= 0 && (row[node] == 0 || is_open[node] != backward))
                    continue;
                if (used == s->room)
                    return 0;
                source[used] = (Index)(node < 0 ? pivot : node);
                coefficient[used++] = node < 0 ? 1.0 : row[node] * (p < n ? coefficient[p] : 1.0);
            }
            stop[r] = (Index)used;
        }
    }
    return 1;
}

LOCAL int pivot_again(const Chain *chain, int k, const double *entry)
{
    const Stage *s = chain->stage;
    for (size_t a = 0; a < s->row_start[s->checked]; a++)
        if (!isfinite(entry[s->place[a] * LANES]))
            return NOT_A_NUMBER;
    chain->is_repivoted[k] = 1;
    if (factor_with_pivoting(chain, k, entry, 0.1) && repivoted_backward_error(chain, k, entry) <= ACCURATE)
        return OK;
    if (factor_with_pivoting(chain, k, entry, 1.0) && repivoted_backward_error(chain, k, entry) <= USABLE)
        return OK;
    chain->is_repivoted[k] = 0;
    return SINGULAR;
}

#endif
