/* The reduced recursions as one would write them by hand: the baseline of the benchmark.
 *
 * SpecGD is the paper's recursion, which takes fewer instructions than ours: it does not keep a root on zero.
 */
#include <math.h>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* The compiler is given BLOCK, the cells that step together. The number of cells is a multiple of it. */
#define LANES for (int j = 0; j < BLOCK; j++)
#define MOST_ROOTS 512
#define ALIGNED __attribute__((aligned(64)))

enum { GD, SPECGD, MUON };

/* The package flushes subnormal numbers. Without this, GD's vanishing spike would slow the baseline unfairly. */
static unsigned flush_subnormals(void) {
#if defined(__x86_64__)
    unsigned before = _mm_getcsr();
    _mm_setcsr(before | 0x8040);
    return before;
#else
    return 0;
#endif
}

static void restore(unsigned before) {
#if defined(__x86_64__)
    _mm_setcsr(before);
#endif
}

static inline double spectral_step(double root, double gain, double eta) { return fabs(root - copysign(eta, gain)); }

static inline double newton_schulz(double x) {
#pragma GCC unroll 5
    for (int round = 0; round < 5; round++) {
        double square = x * x;
        x *= 3.4445 + square * (-4.7750 + 2.0315 * square);
    }
    return x;
}

/* Under the spike. `out` gets the final a of every cell, then b, then c. */
void three_coordinates(int algorithm, long cells, int steps, double d, double rho0, const double *lam,
                       const double *eta, double *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (long i = 0; i < cells; i += BLOCK) {
        unsigned before = flush_subnormals();
        double a[BLOCK] ALIGNED, b[BLOCK] ALIGNED, c[BLOCK] ALIGNED, q[BLOCK] ALIGNED, e[BLOCK] ALIGNED;
        LANES {
            a[j] = b[j] = c[j] = sqrt(rho0 / (d + lam[i + j]));
            q[j] = 1 + lam[i + j];
            e[j] = algorithm == GD ? 4 * eta[i + j] : eta[i + j];
        }
        if (algorithm == MUON) {
            const double beta = 0.95;
            double va[BLOCK] = {0}, vb[BLOCK] = {0}, vc[BLOCK] = {0}, power = 1;
            for (int k = 0; k < steps; k++) {
                power *= beta;
                /* The momenta are held in units of 4(1 - beta), which the direction puts back. */
                double of_mean = 4 * (1 - beta) * beta / (1 - power * beta), of_pull = 4 * (1 - beta) / (1 - power);
#pragma omp simd
                LANES {
                    double x = a[j] * a[j], y = q[j] * b[j] * b[j], z = c[j] * c[j];
                    double excess = x + y + (d - 2) * z - 1;
                    double ga = (excess + 2 * x - 2) * a[j], gb = q[j] * (excess + 2 * y) * b[j];
                    double gc = (excess + 2 * z) * c[j];
                    va[j] = beta * va[j] + ga, vb[j] = beta * vb[j] + gb, vc[j] = beta * vc[j] + gc;
                    double na = of_mean * va[j] + of_pull * ga, nb = of_mean * vb[j] + of_pull * gb;
                    double nc = of_mean * vc[j] + of_pull * gc;
                    double unit = 1 / (sqrt(na * na + nb * nb + (d - 2) * nc * nc) + 1e-8);
                    a[j] -= e[j] * newton_schulz(unit * na);
                    b[j] -= e[j] * newton_schulz(unit * nb);
                    c[j] -= e[j] * newton_schulz(unit * nc);
                }
            }
        } else if (algorithm == SPECGD) {
            for (int k = 0; k < steps; k++) {
                LANES {
                    double x = a[j] * a[j], y = q[j] * b[j] * b[j], z = c[j] * c[j];
                    double excess = (x - 1) + y + (d - 2) * z;
                    a[j] = spectral_step(a[j], excess + (2 * x - 2), e[j]);
                    b[j] = spectral_step(b[j], excess + 2 * y, e[j]);
                    c[j] = spectral_step(c[j], excess + 2 * z, e[j]);
                }
            }
        } else {
            for (int k = 0; k < steps; k++) {
                LANES {
                    double x = a[j] * a[j], y = q[j] * b[j] * b[j], z = c[j] * c[j];
                    double excess = (x - 1) + y + (d - 2) * z;
                    a[j] *= 1 - e[j] * (excess + (2 * x - 2));
                    b[j] *= 1 - e[j] * q[j] * (excess + 2 * y);
                    c[j] *= 1 - e[j] * (excess + 2 * z);
                }
            }
        }
        LANES { out[i + j] = a[j] * a[j], out[cells + i + j] = b[j] * b[j], out[2 * cells + i + j] = c[j] * c[j]; }
        restore(before);
    }
}

/* GD or SpecGD under a spectrum of d <= MOST_ROOTS eigenvalues with the trace d, of which the last is the teacher's.
 * `eigenvalues` has a row for each cell, and `out` gets the final a of each.
 */
void spectrum(int algorithm, long cells, int steps, int d, double rho0, const double *eigenvalues, const double *eta,
              double *out) {
#pragma omp parallel for schedule(dynamic, 4)
    for (long i = 0; i < cells; i++) {
        unsigned before = flush_subnormals();
        double s[MOST_ROOTS] ALIGNED, q[MOST_ROOTS] ALIGNED, level[MOST_ROOTS] ALIGNED;
        double e = algorithm == GD ? 4 * eta[i] : eta[i], mass = rho0;
        for (int j = 0; j < d; j++) s[j] = sqrt(rho0 / d), q[j] = eigenvalues[i * d + j], level[j] = 1;
        level[d - 1] = 3;
        for (int k = 0; k < steps; k++) {
            double next = 0;
            if (algorithm == GD) {
#pragma omp simd reduction(+ : next)
                for (int j = 0; j < d; j++) {
                    s[j] *= 1 - e * q[j] * (mass - level[j] + 2 * q[j] * s[j] * s[j]);
                    next += q[j] * s[j] * s[j];
                }
            } else {
#pragma omp simd reduction(+ : next)
                for (int j = 0; j < d; j++) {
                    s[j] = spectral_step(s[j], mass - level[j] + 2 * q[j] * s[j] * s[j], e);
                    next += q[j] * s[j] * s[j];
                }
            }
            mass = next;
        }
        out[i] = q[d - 1] * s[d - 1] * s[d - 1];
        restore(before);
    }
}
