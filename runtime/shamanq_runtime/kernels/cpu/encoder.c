/* The encoder of filtered signs: a Viterbi search down each column, and LDLQ between columns.
 *
 * The squared error is a quadratic form in the signs. Each step pays only for the terms that its
 * entering signs add (Ungerboeck's metric), so all that depends on the target is one number for
 * each sign, and a branch costs an addition and a minimum. Costs are integers, so every
 * instruction set and the GPU find the same path. */
#include "runner.h"

enum { TAP_UNIT = 4096, UNREACHABLE = 1 << 29, MOST_BRANCHES = 64, MOST_SIGNS = 6 * SEGMENT_ROWS };
#define MOST_TARGET 8.0f

typedef struct {
    const kernels *kernels;
    const sq_trellis *code;
    int rows, signs;
    size_t states;                         /* the most that a step has */
    int32_t *costs;                        /* [rows + warm_up + 1][states]: before each step */
    int32_t pulls[MOST_SIGNS + MOST_TAPS]; /* what each sign gains by being +1 */
    uint8_t *chosen;                       /* [signs] */
} search;

static int first_sign_of(const search *s, int step) { return step * s->code->rate / PHASES; }

static int leaving_at(const search *s, int step) {
    return first_sign_of(s, step + 1) - first_sign_of(s, step);
}

static int entering_at(const search *s, int step) { return leaving_at(s, step + PHASES - 1); }

static int states_before(const search *s, int step) {
    return 1 << (s->code->length - entering_at(s, step));
}

/* gains[n] = the sum of ±pulls, by the bits of n. The last pull goes with the lowest bit. */
static void spread_pulls(int32_t *gains, const int32_t *pulls, int count) {
    gains[0] = 0;
    for (int size = 1; count--; size *= 2)
        for (int n = 0, pull = pulls[count]; n < size; n++) {
            gains[size + n] = gains[n] + pull;
            gains[n] -= pull;
        }
}

/* Also sets the costs before the first step, as if no output came before it. */
static void find_pulls(search *s, const float *targets) {
    const int length = s->code->length;
    int32_t sums[MOST_SIGNS + MOST_TAPS] = {0};
    for (int row = 0; row < s->rows; row++) {
        int32_t x =
            (int32_t)lrintf(fminf(fmaxf(targets[row], -MOST_TARGET), MOST_TARGET) * TAP_UNIT);
        const int32_t *taps = s->code->taps + row % PHASES * length;
        for (int k = 0, first = first_sign_of(s, row); k < length; k++)
            sums[first + k] += x * taps[k];
    }
    const int known = length - entering_at(s, 0);
    for (int i = 0; i < known; i++) s->pulls[i] = sums[i] >> 7;
    spread_pulls(s->costs, s->pulls, known);
    for (int state = 0; state < 1 << known; state++)
        s->costs[state] = s->code->start[state] - s->costs[state];
    for (int i = s->signs + length - 1; i >= s->signs; i--) sums[i - s->signs] += sums[i];
    for (int i = 0; i < s->signs + MOST_TAPS; i++)
        s->pulls[i] = i < s->signs ? sums[i] >> 7 : s->pulls[i - s->signs];
}

static void run_steps(const search *s, int first, int last) {
    const int length = s->code->length;
    int32_t gains[MOST_BRANCHES], across[MOST_BRANCHES * MOST_BRANCHES];
    for (int step = first; step < last; step++) {
        int leaving = 1 << leaving_at(s, step), entering = 1 << entering_at(s, step);
        int first_new = (first_sign_of(s, step) + length - entering_at(s, step)) % s->signs;
        spread_pulls(gains, s->pulls + first_new, entering_at(s, step));
        const int32_t *fixed = s->code->across[step % PHASES];
        for (int k = 0; k < leaving * entering; k += entering)
            for (int n = 0; n < entering; n++) across[k + n] = fixed[k + n] - gains[n];
        int32_t *before = s->costs + step * s->states;
        s->kernels->advance(&(trellis_step){before, across, s->code->within[step % PHASES],
                                            before + s->states, leaving,
                                            states_before(s, step) / leaving, entering});
    }
}

/* Follow the best path back from a state before step `last`, and return its state before `first`.
 * Working each choice out again is cheaper than storing those of all states. */
static int trace_back(const search *s, int state, int first, int last) {
    for (int step = last - 1; step >= first; step--) {
        int leaving = leaving_at(s, step), entering = entering_at(s, step), best = 0;
        int middles = states_before(s, step) >> leaving;
        const int32_t *before = s->costs + step * s->states + (state >> entering);
        const int32_t *across = s->code->across[step % PHASES] + (state & ((1 << entering) - 1));
        int32_t least = INT32_MAX;
        for (int k = 0; k < 1 << leaving; k++) {
            int32_t cost = before[k * middles] + across[k << entering];
            best = cost < least ? k : best;
            least = cost < least ? cost : least;
        }
        for (int i = 0, at = first_sign_of(s, step) % s->signs; i < leaving; i++)
            s->chosen[at + i] = best >> (leaving - 1 - i) & 1;
        state = best * middles + (state >> entering);
    }
    return state;
}

/* The stream is a circle. The search goes a little more than once around it, and the best path
 * says in which state to close it. */
static void encode_column(search *s, const float *targets) {
    const int seam = s->code->warm_up, end = seam + s->rows, states = states_before(s, end);
    find_pulls(s, targets);
    run_steps(s, 0, end);
    const int32_t *final = s->costs + end * s->states;
    int32_t least = INT32_MAX;
    for (int i = 0; i < states; i++) least = min_int(least, final[i]);
    int state = 0;
    while (final[state] != least) state++;
    state = trace_back(s, state, seam, end);
    if (trace_back(s, state, seam, end) == state) return;
    for (int i = 0; i < states; i++) s->costs[seam * s->states + i] = i == state ? 0 : UNREACHABLE;
    run_steps(s, seam, end);
    trace_back(s, state, seam, end);
}

static void subtract_outputs(const search *s, float *errors) {
    const int length = s->code->length;
    int32_t signs[MOST_SIGNS + MOST_TAPS];
    for (int i = 0; i < s->signs + length; i++)
        signs[i] = i < s->signs ? 2 * s->chosen[i] - 1 : signs[i - s->signs];
    for (int row = 0; row < s->rows; row++) {
        const int32_t *taps = s->code->taps + row % PHASES * length;
        int32_t sum = 0;
        for (int k = 0, first = first_sign_of(s, row); k < length; k++)
            sum += taps[k] * signs[first + k];
        errors[row] -= (float)sum / TAP_UNIT;
    }
}

static size_t most_states(const sq_trellis *code) {
    return (size_t)1 << (code->length - code->rate / PHASES);
}

typedef struct {
    sq_runner *runner;
    const sq_tiles *tiles;
} encoding_job;

static void encode_tile(void *argument, int task, int thread) {
    const encoding_job *job = argument;
    const sq_tiles *t = job->tiles;
    const sq_tile_shape shape = t->shapes[task];
    search s = {.kernels = job->runner->kernels,
                .code = &t->codes[shape.rate],
                .rows = shape.rows,
                .signs = shape.rows * shape.rate / PHASES,
                .states = most_states(&t->codes[shape.rate]),
                .costs = scratch_of(job->runner, thread)};
    const size_t first = (size_t)task * t->columns;
    for (size_t j = first; j < first + shape.columns; j++) {
        float targets[SEGMENT_ROWS];
        memcpy(targets, t->targets + j * SEGMENT_ROWS, sizeof targets);
        for (size_t i = first; i < j; i++)
            s.kernels->blend(targets, 1, t->errors + i * SEGMENT_ROWS,
                             t->feedback[j * t->columns + i - first], s.rows);
        s.chosen = t->signs + j * MOST_SIGNS;
        encode_column(&s, targets);
        subtract_outputs(&s, t->errors + j * SEGMENT_ROWS);
    }
}

int32_t sq_encode(sq_runner *runner, const sq_tiles *tiles) {
    size_t costs = 0;
    for (int i = 0; i < tiles->count; i++) {
        const sq_trellis *code = &tiles->codes[tiles->shapes[i].rate];
        size_t own = (size_t)(tiles->shapes[i].rows + code->warm_up + 1) * most_states(code);
        costs = own > costs ? own : costs;
    }
    if (reserve_scratch(runner, costs * sizeof(int32_t))) return -1;
    run_job(runner, tiles->count, encode_tile, &(encoding_job){runner, tiles});
    return 0;
}
