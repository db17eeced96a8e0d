/* An FMI 2.0 co-simulation unit for the matrices in model.h.

   Its value references count the inputs, then the parameters that may vary, then the outputs. */

#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX /* Define this for a shared library. */
#define FMI2_FUNCTION_PREFIX MODEL_NAME_
#endif
#include "fmi2Functions.h"

#include <float.h>

#include "model.h"
#include "polynomial.h"
#include "maxima.h"
#ifdef NONLINEAR_TERMS /* Either header defines Memory, Cache and the functions on them. */
#include "implicit.h"
#else
#include "propagate.h"
#endif

#define KNOWNS (PINS + PARAMETERS)
#define TIME_ROUNDING (8 * DBL_EPSILON)

/* It holds no pointer, so a copy of its bytes is a copy of the run. */
typedef struct {
    double start, time, z[WIDTH], parameters[PARAMETERS + 1];
    double rates[ORDERS][KNOWNS + 1]; /* By order, from 1: what was given for the next step. */
    double has_stepped, warned_of_nodes, last[PARAMETERS + 1], warned[PARAMETERS + 1];
    Memory memory;
} State;

typedef struct {
    State state;
    Cache cache;
    int logs[2]; /* Whether warnings, and errors, go to the logger. */
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char *name;
} Unit;

static const char *const CATEGORIES[] = {"logStatusWarning", "logStatusError"};

static fmi2Status say(fmi2Component c, fmi2Status status, const char *format, double number) {
    const Unit *unit = (const Unit *)c;
    const int i = status != fmi2Warning;
    if (unit->logger && unit->logs[i])
        unit->logger(unit->environment, unit->name, status, CATEGORIES[i], format, number);
    return status;
}

static fmi2Status lacking(fmi2Component c, size_t count) {
    return count ? say(c, fmi2Error, "This unit has no such variable or function.", 0) : fmi2OK;
}

static void weigh(const double *parameters, double *weights) {
    int term, i;
    for (weights[0] = 1, term = 1; term < TERMS; term++) {
        double now = 1, first = 1;
        for (i = 0; i < PARAMETERS; i++) {
            now *= pow(parameters[i], EXPONENTS[(term - 1) * PARAMETERS + i]);
            first *= pow(STARTS[PINS + i], EXPONENTS[(term - 1) * PARAMETERS + i]);
        }
        weights[term] = FACTORS[term - 1] * (now - first);
    }
}

/* Sets the signals that are built in, and returns the time up to which they follow from that. */
static double load_stored(State *state, double time) {
    double u[ORDERS * COLUMNS] = {0};
    int low = 0, high = PIECES, order;
    if (!STORED) return HUGE_VAL;
    while (high - low > 1) {
        const int middle = (low + high) / 2;
        if (BREAKS[middle] <= time) low = middle;
        else high = middle;
    }
    for (order = 0; order < ORDERS; order++)
        add_multiple(u + order * COLUMNS, TAYLOR + (low * ORDERS + order) * STORED, 1, STORED);
    shift(u, time - BREAKS[low]);
    for (order = 0; order < ORDERS; order++)
        memcpy(state->z + STATES + order * COLUMNS + 1 + PINS, u + order * COLUMNS, STORED * sizeof *u);
    return high < PIECES ? BREAKS[high] : HUGE_VAL;
}

/* The rows of the outputs are followed by those of the fields' coefficients. */
static double read_row(const State *state, int row) {
    const double *u = state->z + STATES;
    double weights[TERMS], sum = further_output(&state->memory, state->z, state->has_stepped != 0, row);
    int term;
    weigh(state->parameters, weights);
    for (term = 0; term < TERMS; term++) {
        const int at = term * (OUTPUTS + FIELDS) + row;
        sum += weights[term] * dot(C + at * STATES, state->z, STATES);
        sum += weights[term] * (state->has_stepped ? dot(D + at * ORDERS * COLUMNS, u, ORDERS * COLUMNS)
                                                   : dot(FIRST + at * COLUMNS, u, COLUMNS));
    }
    return sum;
}

/* Also sets whether the output is a maximum that may be at a node which the model has dropped. */
static double output(const State *state, int row, int *is_unsure) {
    double fields[FIELDS + 1];
    int number, i;
    for (number = 0; number < MAXIMA; number++)
        if (MAX_SHAPES[4 * number] == row) {
            for (i = 0; i < FIELDS; i++) fields[i] = read_row(state, OUTPUTS + i);
            return maximum(number, fields, is_unsure);
        }
    return read_row(state, row);
}

static double *known(State *state, fmi2ValueReference reference) {
    const int i = (int)reference;
    return i < PINS ? state->z + STATES + 1 + i : state->parameters + i - PINS;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real now, fmi2Real length, fmi2Boolean no_way_back) {
    State next = ((Unit *)c)->state;
    const double rounding = TIME_ROUNDING * (fabs(now) + fabs(next.start) + length);
    double middle[PARAMETERS + 1], weights[TERMS], time = now - next.start, left = length;
    Cache *cache = &((Unit *)c)->cache;
    const char *message;
    double shared;
    fmi2Status status = fmi2OK;
    int i, order;
    if (!(length > 0 && length < HUGE_VAL))
        return say(c, fmi2Error, "The step must be positive, but is %g.", length);
    if (fabs(now - next.time) > 1e-6 * length + rounding)
        return say(c, fmi2Error, "The step must start where the last one ended, at %.17g.", next.time);
    if (STORED && time + length > BREAKS[PIECES] * (1 + 1e-9) + rounding)
        return say(c, fmi2Error, "A signal that is built in ends after %g.", BREAKS[PIECES]);
    for (i = 0; i < PARAMETERS; i++) {
        const double slack = 1e-12 * (fabs(LOWS[i]) + fabs(HIGHS[i]));
        middle[i] = next.parameters[i] + next.rates[1][PINS + i] * length / 2;
        if (!next.warned[i] && (middle[i] < LOWS[i] - slack || middle[i] > HIGHS[i] + slack)) {
            status = say(c, fmi2Warning, "#r%.0f# is outside the range of the model.", PINS + i);
            next.warned[i] = 1;
        } else if (!next.warned[i] && !MAY_CHANGE[i] && next.has_stepped && middle[i] != next.last[i]) {
            status = say(c, fmi2Warning, "The model was built for a constant #r%.0f#.", PINS + i);
            next.warned[i] = 1;
        }
        next.last[i] = middle[i];
        next.parameters[i] += next.rates[1][PINS + i] * length;
    }
    if (time <= T_END[0] * (1 + 1e-9) && time + length > T_END[0] * (1 + 1e-9))
        status = say(c, fmi2Warning, "The model was built for times up to %g.", T_END[0]);
    weigh(middle, weights);
    if (!(shared = prepare(cache, weights, length)))
        return say(c, fmi2Error, "The parameters give no finite model, or memory is short.", 0);
    if (fabs(length - shared) <= rounding) left = shared;
    for (order = 1; order < ORDERS; order++)
        memcpy(next.z + STATES + order * COLUMNS + 1, next.rates[order], PINS * sizeof(double));
    while (left > 0) { /* Each round but the last ends a piece. */
        const double end = load_stored(&next, time);
        const double part = end - time < left - rounding ? end - time : left;
        if ((message = advance(cache, &next.memory, part, next.z))) return say(c, fmi2Error, message, 0);
        left -= part;
        time = end;
    }
    if ((message = news(&next.memory))) status = say(c, fmi2Warning, message, 0);
    memset(next.rates, 0, sizeof next.rates);
    next.time = now + length;
    next.has_stepped = 1;
    ((Unit *)c)->state = next;
    return status;
}

fmi2Status fmi2Reset(fmi2Component c) {
    State *state = &((Unit *)c)->state;
    int i;
    memset(state, 0, sizeof *state);
    memcpy(state->z, START, STATES * sizeof(double));
    state->z[STATES] = 1;
    for (i = 0; i < KNOWNS; i++) *known(state, i) = STARTS[i];
    load_stored(state, 0);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Unit *unit = name && callbacks ? (Unit *)calloc(1, sizeof(Unit) + strlen(name) + 1) : NULL;
    if (!unit) return NULL;
    unit->name = strcpy((char *)(unit + 1), name);
    unit->logger = callbacks->logger;
    unit->logs[0] = unit->logs[1] = logging;
    unit->environment = callbacks->componentEnvironment;
    if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID)) {
        say(unit, fmi2Error, "This is a unit for co-simulation, and for the GUID " GUID ".", 0);
        free(unit);
        return NULL;
    }
    fmi2Reset(unit);
    return unit;
}

void fmi2FreeInstance(fmi2Component c) {
    if (c) release(&((Unit *)c)->cache);
    free(c);
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    ((Unit *)c)->state.start = ((Unit *)c)->state.time = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    fmi2Status status = fmi2OK;
    int i;
    for (i = 0; i < KNOWNS; i++) {
        const double value = *known(&((Unit *)c)->state, i);
        if (IS_STEADY[i] && value != STARTS[i] && fabs(value - STEADY_AT[i]) > 1e-12 * fabs(STEADY_AT[i]))
            status = say(c, fmi2Warning,
                         "The run starts from the steady state for the model's own first value of "
                         "#r%.0f#, not for the one that was set. To start from that, make the problem with it.",
                         i);
    }
    return status;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Real value[]) {
    State *state = &((Unit *)c)->state;
    fmi2Status status = fmi2OK;
    size_t i;
    for (i = 0; i < count; i++) {
        int is_unsure = 0;
        if (vr[i] >= KNOWNS + OUTPUTS) return lacking(c, 1);
        value[i] = (int)vr[i] < KNOWNS ? *known(state, vr[i]) : output(state, (int)vr[i] - KNOWNS, &is_unsure);
        if (is_unsure && !state->warned_of_nodes++)
            status = say(c, fmi2Warning,
                         "#r%.0f# may be at a node that the model has dropped. Reduce with such signals "
                         "as the problem's own.",
                         vr[i]);
    }
    return status;
}

static fmi2Status check_input(fmi2Component c, fmi2ValueReference reference, double value) {
    if (reference >= KNOWNS + OUTPUTS || (int)reference >= KNOWNS)
        return say(c, fmi2Error, "The value reference %.0f is not that of an input.", reference);
    return fabs(value) <= DBL_MAX ? fmi2OK : say(c, fmi2Error, "#r%.0f# is not finite.", reference);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       const fmi2Real value[]) {
    size_t i;
    for (i = 0; i < count; i++) {
        if (check_input(c, vr[i], value[i]) != fmi2OK) return fmi2Error;
        *known(&((Unit *)c)->state, vr[i]) = value[i];
    }
    return fmi2OK;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                       const fmi2Integer order[], const fmi2Real value[]) {
    size_t i;
    for (i = 0; i < count; i++) {
        if (check_input(c, vr[i], value[i]) != fmi2OK) return fmi2Error;
        if (order[i] < 1 || order[i] >= ORDERS)
            return say(c, fmi2Error, "An input takes derivatives of order 1 to %.0f.", ORDERS - 1);
        ((Unit *)c)->state.rates[order[i]][vr[i]] = value[i];
    }
    return fmi2OK;
}

static fmi2Status copy_state(fmi2Component c, const void *source, fmi2FMUstate *target) {
    if (!*target && !(*target = malloc(sizeof(State)))) return say(c, fmi2Error, "Memory is short.", 0);
    memcpy(*target, source, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    return copy_state(c, &((Unit *)c)->state, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    if (!state) return say(c, fmi2Error, "There is no state to set.", 0);
    ((Unit *)c)->state = *(State *)state;
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (state) free(*state), *state = NULL;
    return fmi2OK;
}

/* In bytes, a state starts with the GUID, so that no other model takes it. */
#define SERIALIZED (sizeof GUID + sizeof(State))

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    *size = SERIALIZED;
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size) {
    if (!state || size < SERIALIZED) return say(c, fmi2Error, "A state takes %.0f bytes.", SERIALIZED);
    memcpy(bytes, GUID, sizeof GUID);
    memcpy(bytes + sizeof GUID, state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state) {
    if (size < SERIALIZED || memcmp(bytes, GUID, sizeof GUID))
        return say(c, fmi2Error, "These bytes are not a state of this model.", 0);
    return copy_state(c, bytes + sizeof GUID, state);
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Unit *)c)->state.time;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

/* What the standard asks for, and this unit has no use for. */
#define ACCESS(name, type) \
    fmi2Status name(fmi2Component c, const fmi2ValueReference vr[], size_t count, type value[]) { \
        return lacking(c, count); \
    }
#define STATUS(name, type) \
    fmi2Status name(fmi2Component c, const fmi2StatusKind kind, type *value) { return fmi2Discard; }

ACCESS(fmi2GetInteger, fmi2Integer)
ACCESS(fmi2GetBoolean, fmi2Boolean)
ACCESS(fmi2GetString, fmi2String)
ACCESS(fmi2SetInteger, const fmi2Integer)
ACCESS(fmi2SetBoolean, const fmi2Boolean)
ACCESS(fmi2SetString, const fmi2String)
STATUS(fmi2GetStatus, fmi2Status)
STATUS(fmi2GetIntegerStatus, fmi2Integer)
STATUS(fmi2GetStringStatus, fmi2String)

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2CancelStep(fmi2Component c) { return lacking(c, 1); }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[]) {
    int *logs = ((Unit *)c)->logs;
    size_t k;
    if (!count) logs[0] = logs[1] = on;
    for (k = 0; k < count; k++) {
        const int i = categories[k] && !strcmp(categories[k], CATEGORIES[1]);
        if (!categories[k] || strcmp(categories[k], CATEGORIES[i]))
            return say(c, fmi2Error, "The categories are logStatusWarning and logStatusError.", 0);
        logs[i] = on;
    }
    return fmi2OK;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                        const fmi2Integer order[], fmi2Real value[]) {
    return lacking(c, count);
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[],
                                        size_t count, const fmi2ValueReference knowns[], size_t given,
                                        const fmi2Real seeds[], fmi2Real value[]) {
    return lacking(c, 1);
}
