/* The three-coordinate recursions as one would write them by hand: the baseline of the benchmark. */
#include <math.h>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* The compiler is given BLOCK, the cells that step together. The number of cells is a multiple of it. */
#define LANES for (int j = 0; j < BLOCK; j++)

/* XLA flushes subnormal numbers. Without this, GD's vanishing spike would slow the baseline unfairly. */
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

static inline double spectral_step(double s, double g, double eta) {
    double pull = g * s;
    return fabs(s - (pull > 0 ? eta : 0) + (pull < 0 ? eta : 0));
}

static inline double newton_schulz(double x) {
#pragma GCC unroll 5
    for (int round = 0; round < 5; round++) {
        double square = x * x;
        x *= 3.4445 + square * (-4.7750 + 2.0315 * square);
    }
    return x;
}

enum { GD, SPECGD, MUON };

void sweep(int algorithm, long cells, long steps, double d, double rho0, const double *lam, const double *eta,
           double *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (long i = 0; i < cells; i += BLOCK) {
        unsigned before = flush_subnormals();
        double a[BLOCK], b[BLOCK], c[BLOCK], q[BLOCK], e[BLOCK];
        LANES {
            double start = rho0 / (d + lam[i + j]);
            a[j] = b[j] = c[j] = algorithm == GD ? start : sqrt(start);
            q[j] = 1 + lam[i + j];
            e[j] = algorithm == GD ? 4 * eta[i + j] : eta[i + j];
        }
        if (algorithm == MUON) {
            const double beta = 0.95;
            double va[BLOCK] = {0}, vb[BLOCK] = {0}, vc[BLOCK] = {0}, power = 1;
            for (long k = 0; k < steps; k++) {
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
            LANES { a[j] *= a[j], b[j] *= b[j], c[j] *= c[j]; }
        } else if (algorithm == SPECGD) {
            for (long k = 0; k < steps; k++) {
#pragma omp simd
                LANES {
                    double x = a[j] * a[j], y = q[j] * b[j] * b[j], z = c[j] * c[j];
                    double excess = x + y + (d - 2) * z - 1;
                    a[j] = spectral_step(a[j], excess + 2 * x - 2, e[j]);
                    b[j] = spectral_step(b[j], excess + 2 * y, e[j]);
                    c[j] = spectral_step(c[j], excess + 2 * z, e[j]);
                }
            }
            LANES { a[j] *= a[j], b[j] *= b[j], c[j] *= c[j]; }
        } else {
            for (long k = 0; k < steps; k++) {
#pragma omp simd
                LANES {
                    double y = q[j] * b[j], excess = a[j] + y + (d - 2) * c[j] - 1;
                    double fa = 1 - e[j] * (excess + 2 * a[j] - 2);
                    double fb = 1 - e[j] * q[j] * (excess + 2 * y);
                    double fc = 1 - e[j] * (excess + 2 * c[j]);
                    a[j] *= fa * fa, b[j] *= fb * fb, c[j] *= fc * fc;
                }
            }
        }
        LANES { out[i + j] = a[j], out[cells + i + j] = b[j], out[2 * cells + i + j] = c[j]; }
        restore(before);
    }
}
