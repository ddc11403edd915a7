/* The workload of workload.py as a vectorised C loop: the practical limit on a CPU.
 *
 * Each replication has its own xoshiro128++ generator (Blackman and Vigna, "Scrambled linear
 * pseudorandom number generators"), which is several times cheaper than JAX's Threefry. Both normal
 * draws of an iteration come from one Box-Muller pair. There is no guard against NaN.
 */
#include <math.h>
#include <stdint.h>

enum { P = 10, LANES = 64 };

static inline uint32_t rotate(uint32_t word, int bits) { return word << bits | word >> (32 - bits); }

static inline void draw(uint32_t s[4][LANES], uint32_t out[LANES]) {
    for (int l = 0; l < LANES; l++) {
        out[l] = rotate(s[0][l] + s[3][l], 7) + s[0][l];
        uint32_t shifted = s[1][l] << 9;
        s[2][l] ^= s[0][l];
        s[3][l] ^= s[1][l];
        s[1][l] ^= s[2][l];
        s[0][l] ^= s[3][l];
        s[2][l] ^= shifted;
        s[3][l] = rotate(s[3][l], 11);
    }
}

/* The matrix is dense to this code, as it is to JAX. */
static inline void add_loss(const float *matrix, float point[P][LANES], float side, float *total) {
    for (int i = 0; i < P; i++)
        for (int l = 0; l < LANES; l++) {
            float z = 0;
#pragma GCC unroll 10
            for (int j = 0; j < P; j++) z += matrix[i * P + j] * point[j][l];
            total[l] += side * z * z * (1 + z * (0.1f + 0.01f * z));
        }
}

/* seeds is [replications][4] and answers [replications][P]; replications is a multiple of LANES. */
void spsa(int replications, int steps, const float *a, const float *c, const float *matrix,
          float noise, const uint32_t *seeds, float *answers) {
#pragma omp parallel for
    for (int first = 0; first < replications; first += LANES) {
        uint32_t state[4][LANES], signs[LANES], radial[LANES], angular[LANES];
        float x[P][LANES], move[P][LANES], point[P][LANES], change[LANES];
        for (int l = 0; l < LANES; l++) {
            for (int w = 0; w < 4; w++) state[w][l] = seeds[(first + l) * 4 + w];
            for (int i = 0; i < P; i++) x[i][l] = 1;
        }
        for (int k = 0; k < steps; k++) {
            draw(state, signs);
            draw(state, radial);
            draw(state, angular);
            for (int l = 0; l < LANES; l++) {
                float radius = sqrtf(-2 * logf(((int32_t)(radial[l] >> 8) + 1) * 0x1p-24f));
                float angle = (int32_t)(angular[l] >> 8) * 0x1p-24f * 6.2831853f;
                change[l] = noise * radius * (cosf(angle) - cosf(angle - 1.5707963f));
            }
            for (int i = 0; i < P; i++)
                for (int l = 0; l < LANES; l++) move[i][l] = c[k] * (1 - 2 * (int32_t)(signs[l] >> i & 1));
            for (int side = 1; side >= -1; side -= 2) {
                for (int i = 0; i < P; i++)
                    for (int l = 0; l < LANES; l++) point[i][l] = x[i][l] + side * move[i][l];
                add_loss(matrix, point, side, change);
            }
            float gain = a[k] / (2 * c[k] * c[k]);
            for (int i = 0; i < P; i++)
                for (int l = 0; l < LANES; l++) x[i][l] -= gain * change[l] * move[i][l];
        }
        for (int l = 0; l < LANES; l++)
            for (int i = 0; i < P; i++) answers[(first + l) * P + i] = x[i][l];
    }
}
