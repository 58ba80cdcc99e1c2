/* The small dense steps. Matrices are stored by rows, and their widths are multiples of LANES. */
#ifndef RUNTIME_DENSE_H
#define RUNTIME_DENSE_H

#include "vectors.h"

#define TILE (WIDE >= 4 ? LANES : 4)

typedef struct {
    double *at;
    int stride;
} Matrix;

#define MATRIX(array) ((Matrix){(double *)(array), (int)(sizeof((array)[0]) / sizeof(double))})
INLINE Matrix from(Matrix m, int row, int column) { return (Matrix){m.at + row * m.stride + column, m.stride}; }

/* c[4][width] += factor a[terms][4]' b[terms][width] */
LOCAL void add_four_rows(Matrix c, double factor, Matrix a, Matrix b, int terms, int width)
{
    for (int column = 0; column < width; column += TILE) {
        Vector sum[4][TILE / WIDE];
        const double *left = a.at, *right = b.at + column;
        UNROLLED for (int i = 0; i < 4; i++) {
            EACH(j, TILE) sum[i][j / WIDE] = ZERO;
        }
        for (int t = 0; t < terms; t++, left += a.stride, right += b.stride) {
            UNROLLED for (int i = 0; i < 4; i++) {
                EACH(j, TILE) sum[i][j / WIDE] += left[i] * OF(right + j);
            }
        }
        UNROLLED for (int i = 0; i < 4; i++) {
            EACH(j, TILE) AT(c.at + i * c.stride + column + j) += factor * sum[i][j / WIDE];
        }
    }
}

/* c[rows][width] += factor a[terms][rows]' b[terms][width], with `rows` rounded up to a multiple of four. If only the
 * `upper` half counts, what lies left of the diagonal is mostly skipped. */
LOCAL void add_product(Matrix c, double factor, Matrix a, Matrix b, int terms, int rows, int width, int upper)
{
    for (int row = 0; row < rows; row += 4) {
        int first = upper ? row / LANES * LANES : 0;
        add_four_rows(from(c, row, first), factor, from(a, 0, row), from(b, 0, first), terms, width - first);
    }
}

/* row i -= the sum over the rows k from `top` to i of m[k][column] row k, for `width` columns from `first` on */
INLINE void subtract_rows(Matrix m, int top, int i, int column, int first, const int width)
{
    Vector sum[MOST_BLOCK / WIDE];
    double *target = m.at + i * m.stride + first;
    EACH(c, width) sum[c / WIDE] = OF(target + c);
    for (const double *row = m.at + top * m.stride; row + first < target; row += m.stride) {
        EACH(c, width) sum[c / WIDE] -= row[column] * OF(row + first + c);
    }
    EACH(c, width) AT(target + c) = sum[c / WIDE];
}

/* [C | H | 0] -> [L^-1 C | L' | L^-1], where H = L L' starts in the column `first`. Only its upper half counts.
 *
 * Returns the least pivot as a share of its diagonal entry, up to the first bad one. Pivots are kept above a floor,
 * which damps only the directions that the cost does not determine. */
LOCAL double eliminate(Matrix m, int size, int first)
{
    const int unit = first + PADDED(size);
    double most = 0.0, least = 1.0;
    for (int i = 0; i < size; i++)
        most = larger(most, fabs(m.at[i * m.stride + first + i]));
    for (int i = 0; i < size; i++) {
        double *row = m.at + i * m.stride;
        double reference = most > 0 ? larger(fabs(row[first + i]), PIVOT_FLOOR * most) : 1.0;
        const int ranges[2][2] = {{0, first}, {first + i / LANES * LANES, unit + PADDED(i + 1)}};
        row[unit + i] = 1.0;
        for (int part = 0; part < 2; part++)
            for (int c = ranges[part][0]; c < ranges[part][1];) {
                int top = MOST(c - unit, 0), left = ranges[part][1] - c;
                if (left >= BLOCK)
                    subtract_rows(m, top, i, first + i, c, BLOCK);
                else if (left >= 16)
                    subtract_rows(m, top, i, first + i, c, 16);
                else
                    subtract_rows(m, top, i, first + i, c, LANES);
                c += left >= BLOCK ? BLOCK : left >= 16 ? 16 : LANES;
            }
        if (least > PIVOT_FLOOR)
            least = smaller(least, row[first + i] / reference);
        double factor = 1 / sqrt(larger(fabs(row[first + i]), PIVOT_FLOOR * reference));
        for (int part = 0; part < 2; part++)
            set_multiple(row + ranges[part][0], factor, row + ranges[part][0], ranges[part][1] - ranges[part][0]);
    }
    return least;
}

/* Rotate the columns of m[rows][width] until only the first `rows` are left, and lower triangular, by Householder's
 * reflections. m m' stays as it is. `normal` is scratch, as wide as m. */
LOCAL void make_triangular(Matrix m, int rows, int width, double *normal)
{
    for (int i = 0; i < rows; i++) {
        const int first = i / LANES * LANES, count = width - first;
        double *row = m.at + i * m.stride, size = largest(row + i, width - i);
        if (size == 0)
            continue;
        clear(normal, i);
        for (int j = i; j < width; j++)
            normal[j] = row[j] / size;
        double length = copysign(sqrt(dot(normal + first, normal + first, count)), normal[i]);
        normal[i] += length;
        for (double *other = row + m.stride; other < m.at + rows * m.stride; other += m.stride)
            add_multiple(other + first, -dot(other + first, normal + first, count) / (length * normal[i]),
                         normal + first, count);
        clear(row + i, width - i);
        row[i] = -length * size;
    }
}

#endif
