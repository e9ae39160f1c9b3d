/* The loops of the symbolic analysis. A graph is symmetric, and numbered in elimination order. */

/* For each node, its parent in the elimination tree (n at a root) and the rows below its pivot. */
void eliminate(int n, const int *starts, const int *neighbours, int *parent, int *below, int *seen)
{
    for (int row = 0; row < n; row++) {
        parent[row] = n, below[row] = 0, seen[row] = row;
        for (int k = starts[row]; k < starts[row + 1]; k++)
            for (int node = neighbours[k]; node < row && seen[node] != row; node = parent[node]) {
                seen[node] = row, below[node]++;
                if (parent[node] == n) parent[node] = row;
            }
    }
}

/* The rows below the pivots of each front, in rising order. `ends` comes in as their starts. */
void list_rows(int n, const int *starts, const int *neighbours, const int *front,
               const int *parent, int *ends, int *rows, int *seen)
{
    for (int row = 0; row < n; row++) {
        seen[front[row]] = row;
        for (int k = starts[row]; k < starts[row + 1]; k++)
            if (neighbours[k] < row)
                for (int f = front[neighbours[k]]; seen[f] != row; f = parent[f])
                    seen[f] = row, rows[ends[f]++] = row;
    }
}
