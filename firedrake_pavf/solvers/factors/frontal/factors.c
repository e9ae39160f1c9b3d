/* Multifrontal elimination. A front [A B; C D] with pivots A leaves D - C inv(A) B to its parent,
 * and keeps two panels: the lower [inv(A); -C inv(A)], and the upper [0; -(inv(A) B)^T].
 *
 * A complex number is two reals. A panel is cut into tiles of TILE real rows, and a tile is stored
 * column after column, so that a solve reads every panel once from start to end.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define TINY 1e-30 /* beside a diagonal of 1; smaller entries would become slow subnormal numbers */

typedef struct { /* factors.py describes the members */
    int fronts, alone, width, parts, single, symmetric, largest;
    const int *order, *first, *parent, *row_starts, *rows;
    const int64_t *lower, *upper;
    const double *scale;
    void *panels;
    double *work, *shared_front;
} Factors;

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                  double *, double *, int *);
typedef void Gesv(int *, int *, double *, int *, int *, double *, int *, int *);

enum { DONE, SINGULAR, NO_MEMORY };

static inline int pivot_nodes(const Factors *F, int f)
{
    return F->first[f + 1] - F->first[f];
}

static inline int row_nodes(const Factors *F, int f)
{
    return F->row_starts[f + 1] - F->row_starts[f];
}

static inline int size_of(const Factors *F, int f)
{
    return (pivot_nodes(F, f) + row_nodes(F, f)) * F->width;
}

/* The dense matrix of a front, by columns, which starts as zero. Notes where its nodes stand. */
static double *open_front(const Factors *F, int f, double **fronts, int *position)
{
    size_t size = size_of(F, f);
    int count = 0;
    for (int node = F->first[f]; node < F->first[f + 1]; node++) position[node] = count++;
    for (int k = F->row_starts[f]; k < F->row_starts[f + 1]; k++) position[F->rows[k]] = count++;
    if (!fronts[f]) fronts[f] = calloc(size * size * F->parts, sizeof(double));
    return fronts[f];
}

static void add_block(const Factors *F, const double *block, int row, int column, double *front,
                      size_t size, const int *position)
{
    int width = F->width, parts = F->parts;
    front += (position[column] * size + position[row]) * width * parts;
    for (int i = 0; i < width; i++)
        for (int j = 0; j < width; j++) {
            double scale = F->scale[row * width + i] * F->scale[column * width + j];
            for (int k = 0; k < parts; k++) front[(j * size + i) * parts + k] += *block++ * scale;
        }
}

static void add_to_parent(const Factors *F, int f, const double *front, double *parent,
                          const int *position, int *target)
{
    int width = F->width, parts = F->parts, count = 0;
    size_t size = size_of(F, f), pivots = pivot_nodes(F, f) * width;
    size_t parent_size = size_of(F, F->parent[f]);
    for (int k = F->row_starts[f]; k < F->row_starts[f + 1]; k++)
        for (int i = 0; i < width * parts; i++)
            target[count++] = position[F->rows[k]] * width * parts + i;
    for (size_t j = pivots; j < size; j++) {
        const double *from = front + (j * size + pivots) * parts;
        double *to = parent + target[(j - pivots) * parts] * parent_size;
        for (int i = 0; i < count; i++) to[target[i]] += from[i];
    }
}

/* Store the tiles from real row `from` on, and drop what is tiny from `panel` too. */
static void store(const Factors *F, int64_t at, double *panel, int from, int rows, int columns)
{
    for (int top = from - from % TILE; top < rows; top += TILE)
        for (size_t j = 0; j < (size_t)columns; j++)
            for (int i = top; i < top + TILE; i++, at++) {
                double value = 0;
                if (i >= from && i < rows) {
                    double *entry = panel + j * rows + i;
                    value = *entry = fabs(*entry) < TINY ? 0 : *entry;
                }
                if (F->single) ((float *)F->panels)[at] = value;
                else ((double *)F->panels)[at] = value;
            }
}

static int eliminate_front(const Factors *F, int f, double *front, Gemm *gemm, Gesv *gesv,
                           int *swaps)
{
    int parts = F->parts, size = size_of(F, f), pivots = pivot_nodes(F, f) * F->width;
    int rest = size - pivots, failure;
    double one[] = {1, 0}, minus_one[] = {-1, 0}, zero[] = {0, 0};
    double *panel = calloc((size_t)size * pivots * parts, sizeof(double));
    if (!panel) return NO_MEMORY;
    double *B = front + (size_t)pivots * size * parts, *C = front + pivots * parts;
    double *D = B + pivots * parts, *tail = panel + pivots * parts;
    for (size_t j = 0; j < (size_t)pivots; j++) panel[j * (size + 1) * parts] = 1;
    gesv(&pivots, &pivots, front, &size, swaps, panel, &size, &failure);
    if (!failure) {
        if (!F->symmetric && rest) {
            gemm("T", "T", &rest, &pivots, &pivots, minus_one, B, &size, panel, &size, zero, tail,
                 &size);
            store(F, F->upper[f], panel, pivots * parts, size * parts, pivots);
        }
        gemm("N", "N", &rest, &pivots, &pivots, minus_one, C, &size, panel, &size, zero, tail,
             &size);
        store(F, F->lower[f], panel, 0, size * parts, pivots);
        gemm("N", "N", &rest, &rest, &pivots, one, tail, &size, B, &size, one, D, &size);
    }
    free(panel);
    return failure ? SINGULAR : DONE;
}

/* The fronts from `from` to before `to`: those that this rank has alone, or else the shared one.
 * Front f takes the blocks numbered entries[entry_starts[f]] and on, at these rows and columns.
 */
int factorise(const Factors *F, int from, int to, const double *blocks, const int *entry_starts,
              const int *entries, const int *rows, const int *columns, Gemm *gemm, Gesv *gesv)
{
    size_t block = F->width * F->width * F->parts;
    double **fronts = calloc(F->fronts + 1, sizeof(double *));
    int *position = malloc(F->first[F->fronts] * sizeof(int));
    int *scratch = malloc(F->largest * sizeof(int));
    int outcome = fronts && position && scratch ? DONE : NO_MEMORY;
    if (fronts) fronts[F->alone] = F->shared_front;
    for (int f = from; f < to && outcome == DONE; f++) {
        double *front = open_front(F, f, fronts, position);
        for (int k = entry_starts[f]; front && k < entry_starts[f + 1]; k++)
            add_block(F, blocks + entries[k] * block, rows[k], columns[k], front, size_of(F, f),
                      position);
        outcome = front ? eliminate_front(F, f, front, gemm, gesv, scratch) : NO_MEMORY;
        if (outcome == DONE && row_nodes(F, f)) {
            double *parent = open_front(F, F->parent[f], fronts, position);
            if (parent) add_to_parent(F, f, front, parent, position, scratch);
            else outcome = NO_MEMORY;
        }
        if (f < F->alone) free(front), fronts[f] = NULL;
    }
    for (int f = 0; fronts && f < F->alone; f++) free(fronts[f]);
    free(fronts), free(position), free(scratch);
    return outcome;
}
