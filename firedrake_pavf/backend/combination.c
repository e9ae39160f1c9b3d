/* Linear combinations of a few long rows. combination.py describes the arguments. */

#include <stddef.h>

#define BLOCK 64 /* columns at a time, so that each row is read from memory once; 32 and 128 are slower */
#define INLINE static inline __attribute__((always_inline)) /* so that n and strides are constants */

typedef struct {
    double *data;
    ptrdiff_t count, row, column; /* the number of rows, and the two strides */
} Rows;

typedef struct {
    Rows out, weights, rows, scale;
    ptrdiff_t length, add;
} Combination;

/* A stride of 2, that of pairs and of complex numbers, is spelt out so that it is vectorised. */
INLINE const double *gathered(Rows x, ptrdiff_t row, ptrdiff_t first, int n, double *restrict room) {
    const double *from = x.data + row * x.row + first * x.column;
    if (x.column == 1) return from;
    if (x.column == 2) for (int j = 0; j < n; j++) room[j] = from[2 * j];
    else for (int j = 0; j < n; j++) room[j] = from[j * x.column];
    return room;
}

INLINE void store(double *restrict to, ptrdiff_t stride, const double *sum, int n, int add) {
    if (add) for (int j = 0; j < n; j++) to[j * stride] += sum[j];
    else for (int j = 0; j < n; j++) to[j * stride] = sum[j];
}

INLINE void block(const Combination c, ptrdiff_t first, int n, double room[][BLOCK], const double **rows) {
    const double *scale = c.scale.count ? gathered(c.scale, 0, first, n, room[0]) : NULL;
    for (int k = 0; k < c.rows.count; k++) rows[k] = gathered(c.rows, k, first, n, room[k + 1]);
    for (int i = 0; i < c.out.count; i++) {
        double sum[BLOCK] = {0};
        for (int k = 0; k < c.rows.count; k++) {
            const double weight = c.weights.data[i * c.weights.row + k * c.weights.column];
            if (weight != 0) for (int j = 0; j < n; j++) sum[j] += weight * rows[k][j];
        }
        if (scale) for (int j = 0; j < n; j++) sum[j] *= scale[j];
        double *to = c.out.data + i * c.out.row + first * c.out.column;
        if (c.out.column == 1) store(to, 1, sum, n, c.add);
        else if (c.out.column == 2) store(to, 2, sum, n, c.add);
        else store(to, c.out.column, sum, n, c.add);
    }
}

void combine(const Combination *given) {
    const Combination c = *given;
    double room[c.rows.count + 1][BLOCK];
    const double *rows[c.rows.count + 1];
    ptrdiff_t first = 0;
    for (; first + BLOCK <= c.length; first += BLOCK) block(c, first, BLOCK, room, rows);
    if (first < c.length) block(c, first, c.length - first, room, rows);
}
