/* plain_loop.py's loop in C: float64, xoshiro256+, and Marsaglia and Tsang's ziggurat. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LAYERS 128
#define TAIL 3.442619855899

typedef struct { uint64_t s[4]; double edge[LAYERS + 1], height[LAYERS + 1]; } Random;

static inline uint64_t bits(Random *r) {
    uint64_t *s = r->s, result = s[0] + s[3], t = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= t;
    s[3] = s[3] << 45 | s[3] >> 19;
    return result;
}

static inline double uniform(Random *r) { return ((int64_t)(bits(r) >> 11) + 0.5) * 0x1p-53; }

static inline double normal(Random *r) {
    for (;;) {
        int64_t word = bits(r);
        int i = word >> 4 & (LAYERS - 1);
        double x = (word >> 11) * 0x1p-52 * r->edge[i];
        if (fabs(x) < r->edge[i + 1]) return x;
        if (i == 0) {
            double beyond;
            do beyond = -log(uniform(r)) / TAIL; while (-2 * log(uniform(r)) < beyond * beyond);
            return copysign(TAIL + beyond, x);
        }
        if (r->height[i] + uniform(r) * (r->height[i + 1] - r->height[i]) < exp(-x * x / 2)) return x;
    }
}

static void seed(Random *r, const uint64_t *words) {
    const double area = 9.91256303526217e-3;
    memcpy(r->s, words, sizeof r->s);
    r->edge[0] = area / exp(-TAIL * TAIL / 2), r->edge[1] = TAIL, r->edge[LAYERS] = 0;
    for (int i = 1; i < LAYERS - 1; i++)
        r->edge[i + 1] = sqrt(-2 * log(area / r->edge[i] + exp(-r->edge[i] * r->edge[i] / 2)));
    for (int i = 0; i <= LAYERS; i++) r->height[i] = exp(-r->edge[i] * r->edge[i] / 2);
}

/* Rastrigin with rotation `a` if there are no monomers; else the protein with coefficients a, b. */
double energy(const double *x, int size, int n, const double *a, const double *b) {
    double total = 0;
    if (!n) {
        double y[size];
        for (int i = 0; i < size; i++) {
            double sum = 0;
            for (int j = 0; j < size; j++) sum += a[i * size + j] * x[j];
            y[i] = sum;
        }
        for (int i = 0; i < size; i++) total += y[i] * y[i] + 10 - 10 * cos(2 * M_PI * y[i]);
        return total;
    }
    int in_space = size > n - 2;
    double sine[size], cosine[size], px[n], py[n], pz[n], u[3] = {1, 0, 0}, v[3] = {0, 0, 0};
    for (int i = 0; i < size; i++) sine[i] = sin(x[i]);
    for (int i = 0; i < size; i++) cosine[i] = cos(x[i]);
    px[0] = py[0] = pz[0] = py[1] = pz[1] = 0, px[1] = 1;
    for (int i = 0; i < n - 2; i++) {
        double w[3] = {cosine[i], sine[i], 0};
        if (in_space && i) w[0] *= sine[n - 3 + i], w[1] *= sine[n - 3 + i], w[2] = cosine[n - 3 + i];
        double bend = w[0] * u[0] + w[1] * u[1] + w[2] * u[2];
        total += in_space ? bend - (w[0] * v[0] + w[1] * v[1] + w[2] * v[2]) / 2 : (1 - bend) / 4;
        memcpy(v, u, sizeof u), memcpy(u, w, sizeof u);
        px[i + 2] = px[i + 1] + w[0], py[i + 2] = py[i + 1] + w[1], pz[i + 2] = pz[i + 1] + w[2];
    }
    for (int i = 2; i < n; i++)
        for (int j = 0; j < i - 1; j++) {
            double dx = px[i] - px[j], dy = py[i] - py[j], dz = in_space ? pz[i] - pz[j] : 0;
            double square = dx * dx + dy * dy + dz * dz, sixth = 1 / (square * square * square);
            total += sixth * (a[i * n + j] * sixth - b[i * n + j]);
        }
    return total;
}

/* One replicate; returns its best energy. `grid` is the low edge, the high one and their number. */
double run(int size, int n, const double *a, const double *b, double low, double high, int periodic,
           const double *grid, int population, int iterations, const uint64_t *words) {
    Random random, *r = &random;
    seed(r, words);
    int edges = grid[2], half = population / 2;
    double width = high - low, spacing = (grid[1] - grid[0]) / (edges - 1), best = 1e300, sum = 0;
    double x[population][size], u[population], y[size], z[size], best_x[size], steps[6];
    double theta[edges + 1], seen[edges + 1], desired[edges + 1];
#define LOCATE(e) ((int)fmin(fmax(ceil(((e) - grid[0]) / spacing), 0), edges))
#define RATIO(old, new) (seen[LOCATE(new)] = 1, ((old) - (new)) / tau + theta[LOCATE(old)] - theta[LOCATE(new)])
#define EACH for (int k = 0; k < size; k++)
    for (int j = 0; j <= edges; j++) theta[j] = seen[j] = 0, sum += desired[j] = exp(-0.1 * j);
    for (int j = 0; j <= edges; j++) desired[j] /= sum;
    for (int m = 0; m < 6; m++) steps[m] = 0.1 * width;
    for (int i = 0; i < population; i++) {
        EACH x[i][k] = low + width * uniform(r);
        best = fmin(best, u[i] = energy(x[i], size, n, a, b));
    }
    for (int t = 1; t <= iterations; t++) {
        double tau = 1 / sqrt(t) + 0.01, step = steps[t % 6], squares = 0;
        int move = t % 6, accepted = 0, shift = uniform(r) * half;
        for (int i = 0; i < (move == 3 ? half : population); i++) {
            int mate = move > 3 ? (int)(uniform(r) * half) + (i < half ? half : 0) : 0, outside = 0;
            double correction = 0, norm = 1e-300, other = 0;
            if (move == 0) {
                EACH y[k] = x[i][k] + step * normal(r);
            } else if (move == 1 || move == 4) {
                if (move == 1) EACH z[k] = normal(r);
                else EACH z[k] = x[i][k] - x[mate][k];
                EACH norm += z[k] * z[k];
                double length = step * normal(r) / sqrt(norm);
                if (move == 4) correction = (size - 1) * log(fabs(1 + length));
                EACH y[k] = x[i][k] + length * z[k];
            } else if (move == 2) {
                EACH y[k] = x[i][k];
                y[(int)(uniform(r) * size)] += step * normal(r);
            } else if (move == 3) {
                int first = uniform(r) * (size - 1), second = uniform(r) * (size - 1);
                mate = half + (i + shift) % half;
                EACH {
                    int swaps = (k > first) != (k > second);
                    y[k] = swaps ? x[mate][k] : x[i][k], z[k] = swaps ? x[i][k] : x[mate][k];
                }
            } else {
                double multiple = 2 * uniform(r) - 1;
                EACH y[k] = x[i][k] + multiple * x[mate][k];
            }
            if (periodic) EACH y[k] -= width * floor((y[k] - low) / width);
            else EACH outside |= (y[k] < low) | (y[k] > high);
            if (outside) continue;
            double new = energy(y, size, n, a, b);
            correction += RATIO(u[i], new);
            if (new < best) best = new, memcpy(best_x, y, sizeof y);
            if (move == 3) {
                other = energy(z, size, n, a, b);
                correction += RATIO(u[mate], other);
                if (other < best) best = other, memcpy(best_x, z, sizeof z);
            }
            if (correction >= 0 || log(uniform(r)) < correction) {
                accepted++, u[i] = new, memcpy(x[i], y, sizeof y);
                if (move == 3) u[mate] = other, memcpy(x[mate], z, sizeof z);
            }
        }
        double nudge = 0.5 * pow(100 / fmax(t, 100), 0.6) * ((double)accepted / population - 0.234);
        double gain = pow(1000 / fmax(t, 1000), 0.55);
        steps[move] = fmin(step * exp(nudge), width);
        for (int i = 0; i < population; i++) theta[LOCATE(u[i])] += gain / population;
        for (int j = 0; j <= edges; j++) theta[j] -= gain * desired[j] * seen[j], squares += theta[j] * theta[j];
        if (squares > 1e36) memset(theta, 0, sizeof theta);
    }
    return best;
}
