#include "routing.h"

#define LOWEST -1e30f /* of a score that is not struck out */

/* Return the index of the highest score, and strike it out. */
static int take_best(float *scores, int count) {
    int best = 0;
    for (int i = 1; i < count; i++)
        if (scores[i] > scores[best]) best = i;
    scores[best] = -INFINITY;
    return best;
}

/* Strike out the experts of all but the best groups. A group counts by its two best experts. */
static void keep_best_groups(const sq_experts *e, float *scores, float *of_groups) {
    const int size = e->count / e->groups;
    for (int group = 0; group < e->groups; group++) {
        float first = -INFINITY, second = -INFINITY;
        for (int i = group * size; i < (group + 1) * size; i++) {
            second = fmaxf(second, fminf(first, scores[i]));
            first = fmaxf(first, scores[i]);
        }
        of_groups[group] = first + second;
    }
    for (int i = 0; i < e->chosen_groups; i++) take_best(of_groups, e->groups);
    for (int i = 0; i < e->count; i++)
        if (of_groups[i / size] != -INFINITY) scores[i] = -INFINITY;
}

void choose_experts(const kernels *k, const sq_experts *e, float *logits, expert_choice *choices) {
    float *chances = logits;
    float *scores = chances + e->count;
    float total = 1, peak;
    if (e->is_sigmoid)
        for (int i = 0; i < e->count; i++) chances[i] = sigmoid(chances[i]);
    else total = k->exponentiate(chances, e->count, &peak);
    memcpy(scores, chances, e->count * sizeof *scores);
    if (e->choice_bias) k->blend(scores, 1, e->choice_bias, 1, e->count);
    /* No expert may be chosen twice, whatever a damaged file makes of the scores. */
    for (int i = 0; i < e->count; i++) scores[i] = scores[i] > LOWEST ? scores[i] : LOWEST;
    if (e->chosen_groups < e->groups) keep_best_groups(e, scores, scores + e->count);
    float kept = 0;
    for (int i = 0; i < e->chosen; i++) {
        int best = take_best(scores, e->count);
        choices[i] = (expert_choice){best, 0, chances[best]};
        kept += chances[best];
    }
    for (expert_choice *c = choices; c < choices + e->chosen; c++)
        c->weight *= (e->scales ? e->scales[c->expert] : 1) / (e->normalizes ? kept : total);
}
