/* Linear combinations of a few long rows. combination.py describes the arguments. */

#include <stddef.h>

#define BLOCK 128 /* columns at a time, so that each row is read from memory once */

typedef struct {
    double *data;
    ptrdiff_t count, row, column; /* the number of rows, and the two strides */
} Rows;

typedef struct {
    Rows out, weights, rows, scale;
    ptrdiff_t length, add;
} Combination;

static const double *gathered(Rows x, ptrdiff_t row, ptrdiff_t first, int n, double *room) {
    const double *from = x.data + row * x.row + first * x.column;
    if (x.column == 1) return from;
    for (int j = 0; j < n; j++) room[j] = from[j * x.column];
    return room;
}

static inline void store(double *restrict to, ptrdiff_t stride, const double *sum, int n, int add) {
    if (add) for (int j = 0; j < n; j++) to[j * stride] += sum[j];
    else for (int j = 0; j < n; j++) to[j * stride] = sum[j];
}

void combine(const Combination *c) {
    const Rows out = c->out, weights = c->weights;
    double room[c->rows.count + 1][BLOCK], sum[BLOCK];
    const double *rows[c->rows.count + 1];
    for (ptrdiff_t first = 0; first < c->length; first += BLOCK) {
        const int n = c->length - first < BLOCK ? c->length - first : BLOCK;
        const double *scale = c->scale.count ? gathered(c->scale, 0, first, n, room[0]) : NULL;
        for (int k = 0; k < c->rows.count; k++) rows[k] = gathered(c->rows, k, first, n, room[k + 1]);
        for (int i = 0; i < out.count; i++) {
            for (int j = 0; j < BLOCK; j++) sum[j] = 0;
            for (int k = 0; k < c->rows.count; k++) {
                const double weight = weights.data[i * weights.row + k * weights.column];
                if (weight != 0) for (int j = 0; j < n; j++) sum[j] += weight * rows[k][j];
            }
            if (scale) for (int j = 0; j < n; j++) sum[j] *= scale[j];
            double *to = out.data + i * out.row + first * out.column;
            if (out.column == 1) store(to, 1, sum, n, c->add);
            else store(to, out.column, sum, n, c->add);
        }
    }
}
