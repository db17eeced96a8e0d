/* Exact steps of x' = A x + B u, where u is a polynomial in time.

   A rung is the change of x over some length of time, as a matrix on z. A ladder has the rungs for
   one length, its half, and so on. */

#define LADDERS 4      /* One for each speed of a fan. */
#define LONGEST_STEP 8 /* In lengths of a ladder. A longer one gets its own. */
#define RUNG (STATES * WIDTH)
#define TAYLOR_TERMS 12
#define TAYLOR_REACH 0.125 /* The norm of A times the length, up to which they reach rounding. */
#define MOST_RUNGS 256

typedef struct {
    double weights[TERMS], length;
    int count;
    double *a, *b, *rungs; /* One block of memory. The shortest rung comes first. */
} Ladder;

typedef double Memory; /* A run keeps nothing beside z. */

/* What only spares work, and so is no part of a run's state. */
typedef struct {
    Ladder ladders[LADDERS], *chosen;
    int oldest;
} Cache;

static void first_rung(const Ladder *ladder, double length, double *rung, double *work) {
    double *term = work, *next = work + RUNG, power = 1;
    int k, i, j;
    memset(term, 0, RUNG * sizeof *term);
    for (i = 0; i < STATES; i++) term[i * WIDTH + i] = 1;
    for (k = 1; k <= TAYLOR_TERMS; k++) {
        power *= length / k;
        memset(next, 0, RUNG * sizeof *next);
        for (i = 0; i < STATES; i++) {
            double *row = next + i * WIDTH;
            for (j = 0; j < STATES; j++)
                add_multiple(row, term + j * WIDTH, length / k * ladder->a[i * STATES + j], WIDTH);
            if (k <= ORDERS)
                add_multiple(row + STATES + (k - 1) * COLUMNS, ladder->b + i * COLUMNS, power, COLUMNS);
        }
        add_multiple(rung, next, 1, RUNG);
        memcpy(term, next, RUNG * sizeof *term);
    }
}

/* Two steps of `length` as one. Squaring the change, not the exponential, keeps slow modes exact. */
static void doubled(const double *rung, double length, double *result) {
    int i, j, order, higher;
    for (i = 0; i < STATES; i++) {
        const double *row = rung + i * WIDTH;
        double *target = result + i * WIDTH, factor = 1;
        add_multiple(target, row, 2, WIDTH);
        for (j = 0; j < STATES; j++) add_multiple(target, rung + j * WIDTH, row[j], WIDTH);
        for (higher = 1; higher < ORDERS; higher++) {
            factor *= length / higher;
            for (order = 0; order + higher < ORDERS; order++)
                add_multiple(target + STATES + (order + higher) * COLUMNS,
                             row + STATES + order * COLUMNS, factor, COLUMNS);
        }
    }
}

/* Returns 0 if the memory does not suffice, or the matrices are not finite. */
static int build(Ladder *ladder, const double *weights, double length) {
    double norm = 0, shortest = length, *work;
    int count = 1, term, i;
    for (term = 0; term < TERMS; term++) norm += fabs(weights[term]) * A_NORMS[term];
    for (; !(norm * shortest <= TAYLOR_REACH) && count < MOST_RUNGS; count++) shortest /= 2;
    free(ladder->a);
    memset(ladder, 0, sizeof *ladder);
    if (count < MOST_RUNGS)
        ladder->a = (double *)calloc((size_t)(count + 3) * RUNG + 1, sizeof(double));
    if (!ladder->a) return 0;
    ladder->b = ladder->a + STATES * STATES;
    ladder->rungs = ladder->a + RUNG;
    work = ladder->rungs + (size_t)count * RUNG;
    for (term = 0; term < TERMS; term++) {
        add_multiple(ladder->a, A + term * STATES * STATES, weights[term], STATES * STATES);
        add_multiple(ladder->b, B + term * STATES * COLUMNS, weights[term], STATES * COLUMNS);
    }
    first_rung(ladder, shortest, ladder->rungs, work);
    for (i = 1; i < count; i++, shortest *= 2)
        doubled(ladder->rungs + (size_t)(i - 1) * RUNG, shortest, ladder->rungs + (size_t)i * RUNG);
    memcpy(ladder->weights, weights, sizeof ladder->weights);
    ladder->length = length;
    ladder->count = count;
    return 1;
}

/* A step shorter than the shortest rung. */
static void creep(const Ladder *ladder, double length, double *z) {
    double term[STATES + 1], next[STATES + 1], power = 1;
    int k, i;
    memcpy(term, z, STATES * sizeof *z);
    for (k = 1; k <= TAYLOR_TERMS; k++) {
        power *= length / k;
        for (i = 0; i < STATES; i++) {
            const double *b = ladder->b + i * COLUMNS;
            next[i] = length / k * dot(ladder->a + i * STATES, term, STATES);
            if (k <= ORDERS) next[i] += power * dot(b, z + STATES + (k - 1) * COLUMNS, COLUMNS);
        }
        add_multiple(z, next, 1, STATES);
        memcpy(term, next, STATES * sizeof *z);
    }
    shift(z + STATES, length);
}

/* A step of any length, as a sum of rungs. */
static const char *advance(Cache *cache, Memory *memory, double length, double *z) {
    const Ladder *ladder = cache->chosen;
    double change[STATES + 1], span = ladder->length;
    int rung, i;
    for (rung = ladder->count - 1; rung >= 0; rung--, span /= 2)
        for (; length >= span; length -= span) {
            for (i = 0; i < STATES; i++)
                change[i] = dot(ladder->rungs + (size_t)rung * RUNG + i * WIDTH, z, WIDTH);
            add_multiple(z, change, 1, STATES);
            shift(z + STATES, span);
        }
    if (length > 0) creep(ladder, length, z);
    return NULL;
}

/* Gets ready for a step, and returns a length that steps alike can share; 0 after a failure. */
static double prepare(Cache *cache, const double *weights, double length) {
    Ladder *ladder;
    for (ladder = cache->ladders; ladder < cache->ladders + LADDERS; ladder++)
        if (length <= LONGEST_STEP * ladder->length &&
            !memcmp(weights, ladder->weights, sizeof ladder->weights))
            return (cache->chosen = ladder)->length;
    cache->chosen = cache->ladders + cache->oldest;
    cache->oldest = (cache->oldest + 1) % LADDERS;
    return build(cache->chosen, weights, length) ? length : 0;
}

static double further_output(const Memory *memory, const double *z, int has_stepped, int row) { return 0; }

static const char *news(Memory *memory) { return NULL; }

static void release(Cache *cache) {
    int i;
    for (i = 0; i < LADDERS; i++) free(cache->ladders[i].a);
}
