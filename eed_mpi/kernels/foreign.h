/* What Python calls in other libraries. Each type is named after a function that is looked up once its library has
 * been loaded, so the extension links to no PETSc and no MPI. */
typedef struct {
    size_t nrow, ncol, nzmax;
    const int32_t *p, *i;
    void *nz, *x, *z;
    int stype, itype, xtype, dtype, sorted, packed;
} cholmod_sparse;

typedef int cholmod_start(void *common), cholmod_finish(void *common);
typedef int cholmod_amd(cholmod_sparse *, void *subset, size_t, int32_t *order, void *common);
typedef int64_t cholmod_nested_dissection(cholmod_sparse *, void *subset, size_t, int32_t *order, int32_t *parents,
                                          int32_t *members, void *common);
typedef int64_t cholmod_bisect(cholmod_sparse *, void *subset, size_t, int compress, int32_t *sides, void *common);

typedef int MatFactorInfoInitialize(double *info);
typedef int MatCholeskyFactorSymbolic(uintptr_t factor, uintptr_t matrix, void *order, double *info);
typedef int MatCholeskyFactorNumeric(uintptr_t factor, uintptr_t matrix, double *info);
typedef int VecSetOperation(uintptr_t vector, int operation, void *function);
