/* Adaptive steps of MASS x' + (the nonlinear terms) = A x + B u, where u is a polynomial in time.

   The scheme is Hairer and Wanner's L-stable SDIRK of order 4, with an estimate of order 3. The
   Jacobian comes from differences, and is kept while Newton's method converges with it. */

#define FIELDS (KNOWN + STATES)
#define ROWS (FLUXES + STATES)
#define SQUARE (STATES * STATES + 1)
#define STAGES 5
#define GAMMA 0.25
#define MOST_ITERATIONS 10
#define MOST_TRIALS 100000
#define NEWTON_SHARE 0.03 /* Of the allowed error, for what the iteration leaves. */
#define NEGATIVE 0.02     /* Of the largest conductivity or capacity: so far one may undershoot. */
#define MARGIN 0.05       /* Of a trained range. */

typedef struct {
    int order, readings, data, signals, operators, points, width; /* A load has the order -1. */
    void (*coefficients)(const double *variables, double *results);
    const double *sampling, *values, *on_inputs, *reference, *is_positive, *fit, *matrices, *ranges;
} Term;

static const Term NONLINEAR[] = TABLE_OF_TERMS;

static const double BUTCHER[STAGES][STAGES] = {{GAMMA},
                                               {1. / 2, GAMMA},
                                               {17. / 50, -1. / 25, GAMMA},
                                               {371. / 1360, -137. / 2720, 15. / 544, GAMMA},
                                               {25. / 24, -49. / 48, 125. / 16, -85. / 12, GAMMA}};
static const double NODES[STAGES] = {0.25, 0.75, 0.55, 0.5, 1};
static const double EMBEDDED[STAGES] = {59. / 48, -17. / 96, 225. / 32, -85. / 12, 0};

/* What a run keeps beside z. */
typedef struct {
    double rate[STATES + 1], known[KNOWN]; /* At the end of the last step: x', and the liftings. */
    double substep, is_outside, has_warned;
} Memory;

/* What only spares work, and so is no part of a run's state. */
typedef struct {
    double in_state[SQUARE], in_rate[SQUARE], factors[SQUARE], length;
    int pivots[STATES + 1], is_set;
} Cache;

enum { IS_NEGATIVE = 1, IS_OUTSIDE = 2 };

static int is_outside(double value, const double *range) {
    const double slack = MARGIN * (range[1] - range[0]) + 1e-9 * fmax(fabs(range[0]), fabs(range[1]));
    return value < range[0] - slack || value > range[1] + slack;
}

/* Adds one term to its rows, and returns what is wrong with its coefficients. */
static int add_term(const Term *term, const double *u, const double *fields, const double *rates,
                    double *rows) {
    double x[MOST_VARIABLES + 1], c[MOST_RESULTS + 1], weights[MOST_OPERATORS + 1] = {0};
    double *signals = x + term->readings + term->data, least = 0, most = 0;
    const double factor = dot(term->on_inputs, u, COLUMNS), one = 1;
    const double *entries = term->order < 0 ? &one : term->order ? rates : fields;
    const int count = term->order < 0 ? 1 : FIELDS;
    int point, i, j, faults = 0;
    for (i = 0; i < term->signals; i++) {
        signals[i] = dot(term->on_inputs + (i + 1) * COLUMNS, u, COLUMNS);
        if (is_outside(signals[i], term->ranges + 2 * (term->readings + i))) faults |= IS_OUTSIDE;
    }
    for (point = 0; point < term->points; point++) {
        for (i = 0; i < term->readings; i++) {
            x[i] = dot(term->sampling + (size_t)(point * term->readings + i) * FIELDS, fields, FIELDS);
            if (is_outside(x[i], term->ranges + 2 * i)) faults |= IS_OUTSIDE;
        }
        memcpy(x + term->readings, term->values + point * term->data, term->data * sizeof *x);
        term->coefficients(x, c);
        for (i = 0; i < term->width; i++) {
            const size_t at = (size_t)point * term->width + i;
            add_multiple(weights, term->fit + at * term->operators, c[i] - term->reference[at], term->operators);
            if (term->is_positive[i]) least = fmin(least, c[i]), most = fmax(most, fabs(c[i]));
        }
    }
    for (j = 0; j < term->operators; j++)
        for (i = 0; i < ROWS; i++)
            rows[i] += factor * weights[j] * dot(term->matrices + ((size_t)j * ROWS + i) * count, entries, count);
    return faults | (least < -NEGATIVE * most ? IS_NEGATIVE : 0);
}

/* Sets the coefficients of the known fields, and then their rates. */
static void lift(const double *u, double *known) {
    int i;
    for (i = 0; i < 2 * KNOWN; i++) known[i] = dot(TO_KNOWN + i % KNOWN * COLUMNS, u + i / KNOWN * COLUMNS, COLUMNS);
}

/* Sets the terms' rows of the fluxes, and then the residual; in a jump, only what holds rates. */
static int residual(const double *u, const double *known, const double *x, const double *rate, int is_jump,
                    double *rows) {
    double fields[FIELDS], rates[FIELDS];
    int i, faults = 0;
    memcpy(fields, known, KNOWN * sizeof *x);
    memcpy(rates, known + KNOWN, KNOWN * sizeof *x);
    memcpy(fields + KNOWN, x, STATES * sizeof *x);
    memcpy(rates + KNOWN, rate, STATES * sizeof *x);
    memset(rows, 0, FLUXES * sizeof *rows);
    for (i = 0; i < STATES; i++) {
        rows[FLUXES + i] = dot(MASS + i * STATES, rate, STATES);
        if (!is_jump) rows[FLUXES + i] -= dot(A + i * STATES, x, STATES) + dot(B + i * COLUMNS, u, COLUMNS);
    }
    for (i = 0; i < NONLINEAR_TERMS; i++)
        if (!is_jump || NONLINEAR[i].order == 1) faults |= add_term(NONLINEAR + i, u, fields, rates, rows);
    return faults;
}

static void measure(const double *x, double *norms) {
    int i;
    memset(norms, 0, NORMS * sizeof *norms);
    for (i = 0; i < GAUGES; i++) norms[(int)GAUGE_NORMS[i]] += pow(dot(GAUGE_ROWS + i * STATES, x, STATES), 2);
    for (i = 0; i < NORMS; i++) norms[i] = sqrt(norms[i]);
}

/* An error over what is allowed at the state x, in the worst norm. NaN counts as infinite. */
static double excess(const double *error, const double *x) {
    double errors[NORMS], norms[NORMS], worst = 0;
    int i;
    measure(error, errors);
    measure(x, norms);
    if (!(errors[0] < HUGE_VAL)) return HUGE_VAL;
    for (i = 0; i < NORMS; i++) {
        const double size = fmax(SIZES[i], 0.1 * norms[i]);
        if (SIZES[i] >= 0 && size > 0) worst = fmax(worst, errors[i] / (ACCURACY[0] * size + 1e-14 * norms[i]));
    }
    return worst;
}

static void linearise(Cache *cache, const double *u, const double *known, const double *x,
                      const double *rate, int is_jump) {
    double moved[2][STATES + 1], rows[ROWS + 1], others[ROWS + 1];
    const double nudge = 1e-7 * (sqrt(dot(x, x, STATES)) + SIZES[0]) + 1e-100;
    const double nudges[2] = {nudge, 1e7 * nudge * FASTEST[0]}; /* The residual is linear in rates. */
    int side, i, j;
    residual(u, known, x, rate, is_jump, rows);
    for (side = 0; side < 2; side++)
        for (j = 0; j < STATES; j++) {
            memcpy(moved[0], x, STATES * sizeof *x);
            memcpy(moved[1], rate, STATES * sizeof *x);
            moved[side][j] += nudges[side];
            residual(u, known, moved[0], moved[1], is_jump || side, others);
            if (side && !j && !is_jump) residual(u, known, x, rate, 1, rows);
            for (i = 0; i < STATES; i++)
                (side ? cache->in_rate : cache->in_state)[i * STATES + j] = (others[FLUXES + i] - rows[FLUXES + i]) / nudges[side];
        }
    cache->is_set = !is_jump;
    cache->length = -1;
}

/* LU with pivoting, of the derivative in the rate plus `length` times that in the state. */
static void factorise(Cache *cache, double length) {
    double *lu = cache->factors;
    int i, j, k;
    if (length == cache->length) return;
    cache->length = length;
    for (i = 0; i < STATES * STATES; i++) lu[i] = cache->in_rate[i] + length * cache->in_state[i];
    for (k = 0; k < STATES; k++) {
        for (j = i = k; i < STATES; i++)
            if (fabs(lu[i * STATES + k]) > fabs(lu[j * STATES + k])) j = i;
        for (cache->pivots[k] = j, i = 0; i < STATES; i++) {
            const double held = lu[k * STATES + i];
            lu[k * STATES + i] = lu[j * STATES + i], lu[j * STATES + i] = held;
        }
        for (i = k + 1; i < STATES; i++) {
            const double factor = lu[i * STATES + k] /= lu[k * STATES + k];
            add_multiple(lu + i * STATES + k + 1, lu + k * STATES + k + 1, -factor, STATES - k - 1);
        }
    }
}

static void solve(const Cache *cache, double *x) {
    const double *lu = cache->factors;
    int i;
    for (i = 0; i < STATES; i++) {
        const double held = x[cache->pivots[i]];
        x[cache->pivots[i]] = x[i];
        x[i] = held - dot(lu + i * STATES, x, i);
    }
    for (i = STATES - 1; i >= 0; i--)
        x[i] = (x[i] - dot(lu + i * STATES + i + 1, x + i + 1, STATES - i - 1)) / lu[i * STATES + i];
}

/* Finds the rate at which x = base + length * rate meets the equation, from a guess at it. */
static int stage(Cache *cache, const double *u, const double *known, const double *base, double length,
                 int is_jump, double *rate, double *x) {
    double rows[ROWS + 1], before = HUGE_VAL;
    int iteration, i;
    for (i = 0; i < STATES; i++) x[i] = base[i] + length * rate[i];
    for (iteration = 0; iteration < MOST_ITERATIONS * (1 + 3 * is_jump); iteration++) {
        double size;
        if (is_jump) linearise(cache, u, known, x, rate, 1);
        factorise(cache, length);
        residual(u, known, x, rate, is_jump, rows);
        solve(cache, rows + FLUXES);
        add_multiple(rate, rows + FLUXES, -1, STATES);
        add_multiple(x, rows + FLUXES, -length, STATES);
        if ((size = length * excess(rows + FLUXES, x)) < NEWTON_SHARE) return 1;
        if (!(size < 0.5 * before) && !is_jump) break;
        before = size;
    }
    return 0;
}

/* Where Dirichlet data jump and the capacity is nonlinear, x jumps as in a step of no length. */
static int jump(Cache *cache, Memory *memory, double *z) {
    double known[2 * KNOWN], change[STATES + 1] = {0}, x[STATES + 1];
    int i, jumps = 0;
    lift(z + STATES, known);
    for (i = 1; i < KNOWN; i++) {
        known[KNOWN + i] = known[i] - memory->known[i];
        jumps |= fabs(known[KNOWN + i]) > 1e-11 * fabs(known[i]);
    }
    if (!HAS_CAPACITY || !jumps) return 1;
    if (!stage(cache, z + STATES, known, z, 1, 1, change, x)) return 0;
    memcpy(z, x, STATES * sizeof *x);
    return 1;
}

/* One substep from z. Returns its error over what is allowed, with the new x and its rate. */
static double attempt(Cache *cache, const double *z, double length, double *x, double *rate) {
    double rates[STAGES][STATES + 1], u[ORDERS * COLUMNS], base[STATES + 1], error[STATES + 1] = {0};
    double known[2 * KNOWN];
    int i, j;
    for (i = 0; i < STAGES; i++) {
        memcpy(u, z + STATES, sizeof u);
        shift(u, NODES[i] * length);
        lift(u, known);
        memcpy(base, z, STATES * sizeof *z);
        for (j = 0; j < i; j++) add_multiple(base, rates[j], length * BUTCHER[i][j], STATES);
        if (!stage(cache, u, known, base, GAMMA * length, 0, rate, x)) return HUGE_VAL;
        memcpy(rates[i], rate, STATES * sizeof *rate);
        add_multiple(error, rate, length * (BUTCHER[STAGES - 1][i] - EMBEDDED[i]), STATES);
    }
    for (i = 0; i < STATES; i++) base[i] = dot(cache->in_rate + i * STATES, error, STATES);
    solve(cache, base); /* The embedded scheme does not damp stiff modes, but this does. */
    return excess(base, x);
}

static double prepare(Cache *cache, const double *weights, double length) { return length; }

/* Advances z, and returns a message if that fails. */
static const char *advance(Cache *cache, Memory *memory, double length, double *z) {
    double x[STATES + 1], rate[STATES + 1], rows[ROWS + 1], known[2 * KNOWN], left = length;
    double step = memory->substep > 0 ? 2 * memory->substep : length;
    int trial, faults, is_fresh = 0;
    if (!jump(cache, memory, z)) return "The nonlinear model has no state after this jump of its inputs.";
    for (trial = 0; left > 0; trial++) {
        double ratio;
        if (trial == MOST_TRIALS || step < 1e-13 * fmax(length - left, 1 / FASTEST[0]))
            return "The nonlinear solution blows up in this step, or a coefficient is not finite.";
        step = 1.05 * step >= left ? left : fmin(step, left / 2);
        lift(z + STATES, known);
        if (!cache->is_set) linearise(cache, z + STATES, known, z, memory->rate, 0), is_fresh = 1;
        memcpy(rate, memory->rate, sizeof rate);
        if ((ratio = attempt(cache, z, step, x, rate)) == HUGE_VAL && !is_fresh) {
            cache->is_set = 0;
            continue;
        }
        if (ratio <= 1) {
            if (left == length) memory->substep = step;
            memcpy(z, x, STATES * sizeof *x);
            memcpy(memory->rate, rate, sizeof rate);
            shift(z + STATES, step);
            left -= step, is_fresh = 0;
        }
        step *= fmin(fmax(0.85 * pow(ratio + 1e-30, -0.25), 0.2), 5);
    }
    lift(z + STATES, known);
    memcpy(memory->known, known, sizeof memory->known);
    faults = residual(z + STATES, known, z, memory->rate, 0, rows);
    memory->is_outside = memory->is_outside || faults & IS_OUTSIDE;
    return faults & IS_NEGATIVE ? "A conductivity or a capacity turns negative in this step." : NULL;
}

/* What the rates and the nonlinear terms add to an output. */
static double further_output(const Memory *memory, const double *z, int has_stepped, int row) {
    double known[2 * KNOWN] = {1}, rows[ROWS + 1], sum = dot(C_RATES + row * STATES, memory->rate, STATES);
    int i;
    if (has_stepped) lift(z + STATES, known); /* At first the field is u0, whatever the inputs. */
    for (i = 0; i < FLUXES; i++)
        if (FLUX_ROWS[i] == row) residual(z + STATES, known, z, memory->rate, 0, rows), sum += rows[i];
    return sum;
}

static const char *news(Memory *memory) {
    if (!memory->is_outside || memory->has_warned) return NULL;
    memory->has_warned = 1;
    return "The solution is outside the range that the model was trained for.";
}

static void release(Cache *cache) {}
