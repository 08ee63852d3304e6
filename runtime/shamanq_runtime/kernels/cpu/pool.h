/* A pool of threads that spin briefly between jobs and sleep when idle. */
#ifndef SQ_POOL_H
#define SQ_POOL_H

typedef struct pool pool;
/* `thread` is below the pool's size, and no two running tasks share it. */
typedef void (*pool_task)(void *job, int task, int thread);

pool *pool_new(int threads);
void pool_free(pool *self);
/* The caller takes tasks too, and returns when all are done. */
void pool_run(pool *self, int tasks, pool_task run, void *job);

#endif
