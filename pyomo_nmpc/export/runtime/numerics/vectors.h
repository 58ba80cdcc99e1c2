/* Arithmetic on several numbers at once: eight stages, or eight directions, are the LANES of one value.
 *
 * GCC and Clang get a Vector as wide as the processor's. For other compilers, or with -DPLAIN_C, it is one double. */
#ifndef RUNTIME_VECTORS_H
#define RUNTIME_VECTORS_H

#include "basics.h"

#define LANES 8
#define PADDED(count) (((count) + LANES - 1) / LANES * LANES)

#if defined(__GNUC__) && (__GNUC__ >= 8 || defined(__clang__)) && !defined(PLAIN_C)
#if defined(_WIN64) && defined(__SSE2__) && !defined(__OPTIMIZE__)
#define WIDE 2 /* with wider ones, MinGW's GCC stops at an internal error */
#elif defined(__AVX512F__)
#define WIDE 8
#elif defined(__AVX__)
#define WIDE 4
#elif defined(__SSE2__) || defined(__aarch64__)
#define WIDE 2
#endif
#endif

#ifdef WIDE
typedef double Vector __attribute__((vector_size(8 * WIDE), aligned(8), may_alias));
typedef int64_t Mask __attribute__((vector_size(8 * WIDE)));
#ifdef __clang__
#define UNROLLED _Pragma("unroll")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif

INLINE Vector vector_larger(Vector a, Vector b)
{
    Mask first = (Mask)(a > b);
    return (Vector)(((Mask)a & first) | ((Mask)b & ~first));
}

INLINE Vector vector_size_of(Vector a) { return (Vector)((Mask)a & INT64_MAX); }
#else
#define WIDE 1
typedef double Vector;
#define UNROLLED
INLINE Vector vector_larger(Vector a, Vector b) { return larger(a, b); }
INLINE Vector vector_size_of(Vector a) { return fabs(a); }
#endif

#define ZERO ((Vector){0})
#define AT(address) (*(Vector *)(address))
#define OF(address) (*(const Vector *)(address))
#define EACH(c, width) UNROLLED for (int c = 0; c < (width); c += WIDE) /* for a width that is a constant */

/* Directions that go through a stage together, with their sums in registers. */
#define MOST_BLOCK 32
#define BLOCK (WIDE >= 4 ? MOST_BLOCK : 16)

/* In these, `count` is a multiple of LANES. */

INLINE double dot(const double *a, const double *b, int count)
{
    Vector sums[LANES / WIDE];
    double parts[WIDE], total = 0.0;
    EACH(c, LANES) sums[c / WIDE] = ZERO;
    for (int i = 0; i < count; i += LANES) {
        EACH(c, LANES) sums[c / WIDE] += OF(a + i + c) * OF(b + i + c);
    }
    EACH(c, LANES - WIDE) sums[0] += sums[c / WIDE + 1];
    AT(parts) = sums[0];
    UNROLLED for (int i = 0; i < WIDE; i++) total += parts[i];
    return total;
}

INLINE void add_multiple(double *to, double factor, const double *from, int count)
{
    for (int i = 0; i < count; i += LANES) {
        EACH(c, LANES) AT(to + i + c) += factor * OF(from + i + c);
    }
}

/* All zero but for a 1 at `place`, if that is among them. */
INLINE void set_unit(double *to, int place, int count)
{
    for (int i = 0; i < count; i += LANES) {
        EACH(c, LANES) AT(to + i + c) = ZERO;
    }
    if (is_within(place, count))
        to[place] = 1.0;
}

INLINE void set_multiple(double *to, double factor, const double *from, int count)
{
    for (int i = 0; i < count; i += LANES) {
        EACH(c, LANES) AT(to + i + c) = factor * OF(from + i + c);
    }
}

#endif
