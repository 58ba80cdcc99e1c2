/* From setpoints, weights and limits to the parameters and the limits of each stage. */
#ifndef RUNTIME_NUMBERS_H
#define RUNTIME_NUMBERS_H

#include "memory.h"

INLINE double length_of(int k) { return stage_edge[k + 1] - stage_edge[k]; } /* in samples; the lead's come first */

/* The cost of a row's violation, per unit (SOFT) or per its square (QUADRATIC). With neither, its limit is hard. */
LOCAL double price_of(const Controller *m, int k, int row, int kind)
{
    const int limit = limit_of_row[row];
    if (limit < 0 || m->numbers.limit[limit][kind] == 0)
        return 0.0;
    double duration = limit_kind[limit] & AT_END ? k == STAGES - 1 : SAMPLE_TIME * length_of(LEAD + k);
    return m->numbers.limit[limit][kind] * limit_scale[limit] * (kind == QUADRATIC ? limit_scale[limit] : 1.0) *
           row_share[row] * duration;
}

INLINE int is_soft(int row) { return limit_of_row[row] >= 0 && limit_kind[limit_of_row[row]] & GIVES_WAY; }

INLINE double violation_of(const Controller *m, int k, int row, double value)
{
    return larger(larger(m->numbers.lower[k][row] - value, value - m->numbers.upper[k][row]), 0.0);
}

INLINE double violation_cost(const Controller *m, int k, int row, double value)
{
    double excess = violation_of(m, k, row, value);
    return excess > 0 ? (price_of(m, k, row, SOFT) + price_of(m, k, row, QUADRATIC) * excess) * excess : 0.0;
}

LOCAL void write_limits(Numbers *n)
{
    for (int k = 0; k < STAGES; k++)
        for (int row = 0; row < ROWS; row++) {
            const int limit = limit_of_row[row];
            /* A held input has been limited where it was chosen. */
            int is_lifted = limit < 0 || (limit_kind[limit] & AT_END && k < STAGES - 1) ||
                            (row_kind[row] & OF_CHOICE && first_move[k] < 0);
            double factor = is_lifted ? 0.0 : (limit_kind[limit] & OF_MOVE ? move_span[k] : 1.0) / limit_scale[limit];
            n->lower[k][row] = is_lifted ? -HUGE_VAL : n->limit[limit][LOWER] * factor;
            n->upper[k][row] = is_lifted ? HUGE_VAL : n->limit[limit][UPPER] * factor;
        }
}

/* Solvers see a multiple of the cost, a power of two, which suits their absolute tolerances. */
LOCAL double cost_scale_for(const Numbers *n)
{
    double curvature = TERMINAL_CURVATURE;
    for (int i = 0; i < TRACKED + INPUTS; i++)
        curvature = larger(curvature, n->weight[i] * unit_cost[i]);
    return curvature > 0 ? exp2(rint(log2(clipped(curvature, LEAST_CURVATURE, MOST_CURVATURE) / curvature))) : 1.0;
}

LOCAL void write_parameters(Numbers *n)
{
    for (int k = 0; k < LEAD + STAGES; k++) {
        double *of_stage = n->parameters[k];
        of_stage[0] = length_of(k);
        of_stage[1] = SAMPLE_TIME * stage_edge[k];
        for (int at = SETPOINTS_AT; at < ROOTS_AT; at += TRACKED)
            copy(of_stage + at, n->setpoint, TRACKED);
        for (int i = 0; i < TRACKED + INPUTS; i++)
            of_stage[ROOTS_AT + i] = sqrt(n->weight[i] * (i < TRACKED ? SAMPLE_TIME * of_stage[0] : 1.0));
        for (int i = 0; i < RANGES; i++) {
            const double *limit = n->limit[ranged_limit[i]];
            double lower = larger(limit[LOWER], -1e40), upper = smaller(limit[UPPER], 1e40);
            of_stage[RANGES_AT + 2 * i] = (upper + lower) / 2;
            of_stage[RANGES_AT + 2 * i + 1] = (upper - lower) / 2;
        }
    }
    double *terminal = n->parameters[LEAD + STAGES - 1] + TERMINAL_AT;
    for (int i = 0; i < TERMINALS; i++) {
        terminal[0] = 1.0;
        terminal[1 + i] = n->setpoint[terminal_setpoint[i]];
    }
}

/* What arrives of a delayed disturbance during the sample that it left so many samples from now, less its present
 * value. */
LOCAL double arriving_change(const Controller *m, int line, double sample)
{
    if (sample >= 0)
        return 0.0;
    return m->history[line_start[line] + MOST(line_size[line] + (int)sample, 0)] - m->entering[line_source[line]];
}

LOCAL double mean_arriving_change(const Controller *m, int line, double start, double end)
{
    double total = 0.0;
    start -= line_delay[line];
    end -= line_delay[line];
    for (double sample = floor(start); sample < smaller(end, 0.0); sample++)
        total += (smaller(sample + 1, end) - larger(sample, start)) * arriving_change(m, line, sample);
    return total / (end - start);
}

/* The history of a delayed disturbance is a preview. A node has the value at its time. Where a step lies within an
 * element, the nodes whose cells hold what the quadrature misses move toward their cells' means, until it is exact. */
LOCAL void write_preview(Controller *m, int line, int k)
{
    double *values = m->numbers.parameters[k] + PREVIEWS_AT + line_source[line] - PRESENT;
    for (int i = 0; i < PREVIEW_POINTS; i++) {
        double time = stage_edge[k] + length_of(k) * preview_time[i] + 1e-9 * preview_side[i];
        values[i * SIGNALS] = arriving_change(m, line, floor(time - line_delay[line]));
    }
    for (int element = 0; element < ELEMENTS; element++, values += POINTS * SIGNALS) {
        double gap[POINTS], start = stage_edge[k] + length_of(k) * element / ELEMENTS, missing = 0.0, room = 0.0;
        for (int i = 0; i < POINTS; i++) {
            double end = start + length_of(k) * point_weight[i] / ELEMENTS;
            gap[i] = mean_arriving_change(m, line, start, end) - values[i * SIGNALS];
            missing += point_weight[i] * gap[i];
            start = end;
        }
        for (int i = 0; i < POINTS; i++)
            room += gap[i] * missing > 0 ? point_weight[i] * gap[i] : 0.0;
        for (int i = 0; i < POINTS; i++)
            values[i * SIGNALS] += gap[i] * missing > 0 ? gap[i] * missing / room : 0.0;
    }
}

/* For the horizon that starts now. */
LOCAL void refresh_numbers(Controller *m)
{
    Numbers *n = &m->numbers;
    if (n->is_stale) {
        write_limits(n);
        write_parameters(n);
        n->cost_scale = cost_scale_for(n);
        n->is_stale = m->predictor.is_current = 0;
    }
    if (GIVEN > SIGNALS) {
        double end = without_rounding(time_of(m) + SAMPLE_TIME * stage_edge[LEAD + STAGES]);
        m->entering[WAITING - 1] = time_of(m);
        for (int k = 0; k < LEAD + STAGES; k++)
            n->parameters[k][2] = end;
        m->predictor.is_current = 0;
    }
    for (int line = 0; line < LINES; line++)
        for (int k = 0; line_source[line] >= PRESENT && k < LEAD + STAGES; k++) {
            write_preview(m, line, k);
            m->predictor.is_current = 0;
        }
}

#endif
