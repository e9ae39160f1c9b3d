/* Solves with the panels of factors.c. However those are stored, the arithmetic is double. */

#define AHEAD 1024 /* entries; the processor's own prefetching falls short of that */
#define SPECIALISED static inline __attribute__((always_inline))

/* Half a column of a tile. */
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

SPECIALISED Quad load(const void *panels, int64_t at, int single)
{
    const float *p = (const float *)panels + at;
    if (single) return (Quad){p[0], p[1], p[2], p[3]};
    return *(const Quad *)((const double *)panels + at);
}

SPECIALISED void prefetch(const void *panels, int64_t at, int single)
{
    size_t entry = single ? sizeof(float) : sizeof(double);
    __builtin_prefetch((void *)((uintptr_t)panels + at * entry));
}

/* y = panel x */
SPECIALISED void multiply(const void *panels, int64_t at, int rows, int columns,
                          const double *restrict x, double *restrict y, int parts, int single)
{
    for (int top = 0; top < rows; top += TILE) {
        Quad sums[2][2] = {0}; /* from the real and the imaginary part of x, for each half */
        for (int j = 0; j < columns; j++, at += TILE) {
            prefetch(panels, at + AHEAD, single);
            for (int half = 0; half < 2; half++)
                for (int k = 0; k < parts; k++)
                    sums[k][half] += load(panels, at + 4 * half, single) * x[j * parts + k];
        }
        for (int half = 0; half < 2; half++) {
            Quad a = sums[0][half], b = sums[1][half];
            if (parts == 2) a += (Quad){-b[1], b[0], -b[3], b[2]};
            *(Quad *)(y + top + 4 * half) = a;
        }
    }
}

/* x += panel^T y, over the tiles from real row `from` on. Like the fronts, they go backwards. */
SPECIALISED void add_transposed(const void *panels, int64_t at, int from, int rows, int columns,
                                const double *restrict y, double *restrict x, Quad *restrict sums,
                                int parts, int single)
{
    for (int j = 0; j < columns * parts; j++) sums[j] = (Quad){0};
    int last = (rows - 1) / TILE * TILE;
    at += (int64_t)(last + TILE - from) * columns;
    for (int top = last; top >= from; top -= TILE) {
        Quad factors[2][2]; /* for the real and the imaginary part of x, in each half */
        for (int half = 0; half < 2; half++) {
            Quad a = *(const Quad *)(y + top + 4 * half);
            factors[0][half] = a;
            if (parts == 2) factors[0][half] *= (Quad){1, -1, 1, -1};
            factors[1][half] = (Quad){a[1], a[0], a[3], a[2]};
        }
        for (int j = columns - 1; j >= 0; j--) {
            at -= TILE;
            prefetch(panels, at - AHEAD, single);
            Quad a = load(panels, at, single), b = load(panels, at + 4, single);
            for (int k = 0; k < parts; k++)
                sums[j * parts + k] += a * factors[k][0] + b * factors[k][1];
        }
    }
    for (int j = 0; j < columns * parts; j++)
        x[j] += sums[j][0] + sums[j][1] + sums[j][2] + sums[j][3];
}

SPECIALISED void solve_with(const Factors *F, const double *given, double *found, int width,
                            int parts, int single)
{
    const double *scale = F->scale;
    int nodes = F->first[F->fronts], unit = width * parts;
    double *restrict y = F->work + 4 * F->largest, *restrict x = y + F->largest;
    for (size_t node = 0; given && node < (size_t)nodes; node++)
        for (int k = 0, at = F->order[node] * unit; k < unit; k++)
            x[node * unit + k] = at < 0 ? 0 : given[at + k] * scale[node * width + k / parts];
    for (int f = given ? 0 : F->alone; f < (found ? F->fronts : F->alone); f++) {
        const int *rows = F->rows + F->row_starts[f];
        int pivots = pivot_nodes(F, f), count = row_nodes(F, f);
        double *own = x + F->first[f] * unit, *tail = y + pivots * unit;
        multiply(F->panels, F->lower[f], (pivots + count) * unit, pivots * width, own, y, parts,
                 single);
        memcpy(own, y, pivots * unit * sizeof(double));
        for (int i = 0; i < count; i++)
            for (int k = 0; k < unit; k++) x[rows[i] * unit + k] += tail[i * unit + k];
    }
    if (!found) return;
    for (int f = F->fronts - 1; f >= 0; f--) {
        const int *rows = F->rows + F->row_starts[f];
        int pivots = pivot_nodes(F, f), count = row_nodes(F, f);
        int top = pivots * unit / TILE * TILE, end = (pivots + count) * unit;
        if (!count) continue;
        memset(y + top, 0, TILE * sizeof(double));
        memset(y + (end - 1) / TILE * TILE, 0, TILE * sizeof(double));
        for (int i = 0; i < count; i++)
            for (int k = 0; k < unit; k++) y[(pivots + i) * unit + k] = x[rows[i] * unit + k];
        add_transposed(F->panels, F->upper[f], top, end, pivots * width, y, x + F->first[f] * unit,
                       (Quad *)F->work, parts, single);
    }
    for (size_t node = 0; node < (size_t)nodes; node++)
        for (int k = 0, at = F->order[node] * unit; at >= 0 && k < unit; k++)
            found[at + k] = x[node * unit + k] * scale[node * width + k / parts];
}

/* The usual shapes get loops of their own, with constant bounds. */
SPECIALISED void solve_by_shape(const Factors *F, const double *load, double *solution, int single)
{
    if (F->parts == 2 && F->width == 1) solve_with(F, load, solution, 1, 2, single);
    else if (F->parts == 2) solve_with(F, load, solution, F->width, 2, single);
    else if (F->width == 1) solve_with(F, load, solution, 1, 1, single);
    else if (F->width == 2) solve_with(F, load, solution, 2, 1, single);
    else solve_with(F, load, solution, F->width, 1, single);
}

/* With no solution it stops before the shared front, and with no load it goes on from there. */
void solve(const Factors *F, const double *load, double *solution)
{
    if (F->single) solve_by_shape(F, load, solution, 1);
    else solve_by_shape(F, load, solution, 0);
}
