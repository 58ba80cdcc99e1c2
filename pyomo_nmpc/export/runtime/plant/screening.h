/* Tells the readings of a failed sensor from those of an upset plant.
 *
 * One reading cannot tell a spike from an upset, so one that is grossly off waits for the next ones. If they stay far
 * off, the plant has really moved. But a failed sensor can be just as steady, so some values are never believed. */
#ifndef RUNTIME_SCREENING_H
#define RUNTIME_SCREENING_H

#include "ekf.h"

enum { USED, DOUBTED, CONFIRMED };

/* Rows of nines, and the ends of the ranges of 16-bit and 32-bit integers. */
LOCAL int is_fault_code(double value)
{
    for (size_t i = 0; i < sizeof fault_codes / sizeof *fault_codes; i++)
        if (fabs(fabs(value) - fault_codes[i]) <= SINGLE_PRECISION * fault_codes[i])
            return 1;
    return 0;
}

INLINE int is_outside(const double *range, int i, double value)
{
    return value < range[2 * i] || value > range[2 * i + 1];
}

LOCAL int judge_reading(Ekf *f, int j, double reading)
{
    const double error = reading - f->expected[j], motion = f->expected[j] - f->believed[j];
    const double spread = sensor_noise[j] * sqrt(1 + dot(f->response[j], f->response[j], ROOT_WIDTH));
    const double innovation = fabs(error) / spread;
    if (!(fabs(reading) <= 1e100))
        return DOUBTED;
    if (!SCREENS)
        return USED;
    /* While a reading is left out its prediction gets vaguer, which makes it no better. */
    const int is_jump = smaller(fabs(error), fabs(reading - f->believed[j])) > SCREEN_NOISE * sensor_noise[j];
    const int is_dead = reading == 0 && innovation > SCREEN_UNLIKELY;
    if (is_jump && (is_fault_code(reading) || is_outside(reading_range, j, reading) || is_dead))
        return DOUBTED;
    f->run[j] = innovation > SCREEN_LARGE ? f->run[j] + 1 : 0;
    if (f->run[j] > SCREEN_WAIT)
        return CONFIRMED;
    /* A reading that is somewhat ahead of the predicted change shows a wrong rate, and no spike. */
    const int is_faster = error * motion > 0 && fabs(error) <= SCREEN_FASTER * fabs(motion) && f->run[j] == 1;
    f->is_waiting[j] = f->run[j] > 0 && ((innovation > SCREEN_GROSS && !is_faster) || f->is_waiting[j]);
    return f->is_waiting[j] ? DOUBTED : USED;
}

/* Only later readings can tell the cause of an upset. So every unknown gets vaguer, by the share of its size that would
 * explain this one, and by up to a tenth. What the covariance blames for it gets as vague as need be. */
LOCAL void widen_for(Ekf *f, int j, double reading)
{
    const double *r = f->response[j], error = (reading - f->expected[j]) / sensor_noise[j];
    const double factor = error / larger(dot(r, r, ROOT_WIDTH), 1e-300);
    double share = 0.0;
    for (int i = 0; i < UNKNOWNS; i++) {
        f->size[i] = larger(1.0, fabs(f->simulation.point[unknown_place[i]]));
        f->root[i][ROOT_WIDTH] = factor * dot(f->root[i], r, ROOT_WIDTH);
        share = larger(share, fabs(f->root[i][ROOT_WIDTH]) / f->size[i]);
    }
    for (int i = 0; i < UNKNOWNS; i++)
        f->root[i][ROOT_WIDTH] /= larger(1.0, share);
    absorb_noise(f);
    for (int i = 0; i < UNKNOWNS; i++)
        f->root[i][ROOT_WIDTH + i] = f->size[i] * (share > 0 ? smaller(share, RESTART_SHARE) : RESTART_SHARE);
    absorb_noise(f);
    f->run[j] = f->is_waiting[j] = 0;
}

/* Copy the readings, with NaN for those that are left out. */
LOCAL int screen_readings(Ekf *f, const double *given, double *readings)
{
    int status = OK, verdict[READINGS];
    for (int j = 0; j < READINGS; j++) {
        verdict[j] = isnan(given[j]) ? USED : judge_reading(f, j, given[j]);
        readings[j] = verdict[j] == DOUBTED ? (double)NAN : given[j];
        f->believed[j] = isnan(readings[j]) ? f->believed[j] : readings[j];
        status = verdict[j] == DOUBTED ? LEFT_OUT : status;
    }
    for (int j = 0; j < READINGS; j++)
        if (verdict[j] == CONFIRMED) {
            widen_for(f, j, readings[j]);
            if ((status = forecast(f)) != OK)
                return status;
            status = RESTARTED;
        }
    return status;
}

#endif
