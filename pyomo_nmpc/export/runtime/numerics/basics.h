/* What all of the runtime uses. Its functions are static, so several exported controllers can share a program. */
#ifndef RUNTIME_BASICS_H
#define RUNTIME_BASICS_H

/* Without this, NAN is a call in Windows SDK 10.0.26100, and cannot stand in a table. */
#ifndef _UCRT_NOISY_NAN
#define _UCRT_NOISY_NAN
#endif

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "rules.h" /* which is generated */

#if (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "With -ffast-math, -ffinite-math-only or /fp:fast, no test for a NaN works. Compile without them."
#endif

#ifdef __GNUC__
#define LOCAL static __attribute__((unused))
#define INLINE static inline __attribute__((always_inline))
#else
#define LOCAL static
#define INLINE static inline
#endif

#ifdef _MSC_VER
#define RESTRICT __restrict /* it knows C99's word only with /std:c11 */
#else
#define RESTRICT restrict
#endif

#define MOST(a, b) ((a) > (b) ? (a) : (b))
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define SOME(count) ((count) > 0 ? (count) : 1) /* C has no empty arrays */
#define COPY(to, from) memcpy(to, from, sizeof(to))
#define CLEAR(array) memset(array, 0, sizeof(array))

INLINE size_t bytes_of(int count) { return count > 0 ? sizeof(double) * (size_t)count : 0; }
INLINE void copy(double *to, const double *from, int count) { memmove(to, from, bytes_of(count)); }
INLINE void clear(double *values, int count) { memset(values, 0, bytes_of(count)); }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double clipped(double value, double lower, double upper) { return smaller(larger(value, lower), upper); }
INLINE int is_within(int index, int count) { return index >= 0 && index < count; }

/* The largest magnitude; infinite if one is NaN. */
LOCAL double largest(const double *values, int count)
{
    double most = 0.0;
    for (int i = 0; i < count; i++)
        if (!(fabs(values[i]) <= most))
            most = isnan(values[i]) ? HUGE_VAL : fabs(values[i]);
    return most;
}

INLINE int all_finite(const double *values, int count) { return largest(values, count) < HUGE_VAL; }

LOCAL int are_equal(const double *a, const double *b, int count)
{
    for (int i = 0; i < count; i++)
        if (a[i] != b[i])
            return 0;
    return 1;
}

/* A time to 14 digits, so that `t < 0.3` means at a sum of samples what it says. */
LOCAL double without_rounding(double time)
{
    double unit = time == 0 ? 1.0 : pow(10.0, clipped(13 - floor(log10(fabs(time))), 0.0, 22.0));
    return rint(time * unit) / unit;
}

/* An instance starts at a cache line within the caller's memory, whose first byte says where. It holds no address, so
 * a copy of the bytes is an instance too. */
#define CACHE_LINE 64

LOCAL void *new_instance(void *memory, size_t size)
{
    unsigned char *bytes = memory;
    memset(bytes, 0, size + CACHE_LINE);
    bytes[0] = (unsigned char)(CACHE_LINE - (uintptr_t)memory % CACHE_LINE);
    return bytes + bytes[0];
}

INLINE void *instance_in(void *memory) { return (unsigned char *)memory + *(unsigned char *)memory; }
INLINE const void *seen_in(const void *memory) { return (const char *)memory + *(const unsigned char *)memory; }

#endif
