// The paper's model with the exchangeable prior, written for speed: one eigendecomposition a
// root (3p - 1 in all), coefficients updated in blocks, and the likelihood as matrix products.
// Sigma is sampled as its Cholesky factor, so that it is never factored.
functions {
  // The symmetric root of x, its inverse and its log determinant.
  tuple(matrix, matrix, real) root(matrix x) {
    tuple(matrix[rows(x), rows(x)], vector[rows(x)]) e = eigendecompose_sym(0.5 * (x + x'));
    vector[rows(x)] quarter = sqrt(sqrt(e.2));
    return (tcrossprod(diag_post_multiply(e.1, quarter)),
            tcrossprod(diag_post_multiply(e.1, inv(quarter))), 2 * sum(log(quarter)));
  }
}
data {
  int m;
  int p;
  int n;
  int cases;
  matrix[m, p] y;  // the first p rows of the table
  // The later rows and their lags, rotated so that only `cases` columns are not zero.
  matrix[m, cases] now;
  matrix[m * p, cases] past;
  real f2;
  real g;
  real h;
}
transformed data {
  matrix[m, m] eye = identity_matrix(m);
  array[m] int on;
  array[m * (m - 1)] int off;
  {
    int k = 0;
    for (j in 1:m) for (i in 1:m) {
      if (i == j) on[i] = (j - 1) * m + i;
      else {
        k += 1;
        off[k] = (j - 1) * m + i;
      }
    }
  }
}
parameters {
  matrix[p, 2] mu;
  matrix<lower=0>[p, 2] omega;
  array[p] matrix[m, m] a;
  cholesky_factor_cov[m] scale;
}
model {
  array[p] matrix[m, m] pacf;
  array[p] matrix[m, m] s;
  array[p] matrix[m, m] s_inv;
  matrix[m, m] variance = multiply_lower_tri_self_transpose(scale);
  for (back in 1:p) {
    int k = p + 1 - back;
    tuple(matrix[m, m], matrix[m, m], real) b = root(add_diag(tcrossprod(a[k]), 1));
    tuple(matrix[m, m], matrix[m, m], real) r = root(b.2 * variance * b.2);
    vector[m * m] entries = to_vector(a[k]);
    pacf[k] = b.2 * a[k];
    s[k] = b.1 * r.1 * b.1;
    s_inv[k] = b.2 * r.2 * b.2;
    if (k > 1) variance = tcrossprod(s[k]);
    target += normal_lpdf(entries[on] | mu[k, 1], inv_sqrt(omega[k, 1]));
    target += normal_lpdf(entries[off] | mu[k, 2], inv_sqrt(omega[k, 2]));
    // Lag k adds log det B to the half log determinant of each of the first k rows.
    target += -k * b.3;
  }

  matrix[m, m * p] forward;
  matrix[m, m * p + 1] backward;  // filled from the right; the spare column lets a slice be empty
  matrix[m, m] star = s[1];
  matrix[m, m] star_inv = s_inv[1];
  for (k in 1:p) {
    int w = m * (k - 1);
    matrix[m, m] last = s[k] * pacf[k] * star_inv;
    matrix[m, w] old = forward[:, 1:w];
    matrix[m, w] old_star = backward[:, m * p - w + 1:m * p];
    vector[m] error = y[:, k];
    if (k > 1) {
      error -= old * to_vector(y[:, reverse(linspaced_int_array(k - 1, 1, k - 1))]);
      forward[:, 1:w] = old - last * old_star;
    }
    forward[:, w + 1:w + m] = last;
    target += -0.5 * dot_self(s_inv[k] * error);
    if (k < p) {
      matrix[m, m] last_star = star * pacf[k]' * s_inv[k];
      matrix[m, m] shrink = cholesky_decompose(add_diag(crossprod(a[k]), 1));
      tuple(matrix[m, m], matrix[m, m], real) next = root(crossprod(mdivide_left_tri_low(shrink, star)));
      if (k > 1) backward[:, m * p - w + 1:m * p] = old_star - last_star * old;
      backward[:, m * (p - k) + 1:m * p - w] = last_star;
      star = next.1;
      star_inv = next.2;
    }
  }

  target += -0.5 * dot_self(to_vector(mdivide_left_tri_low(scale, now - forward * past)));
  target += -n * sum(log(diagonal(scale))) - 0.5 * n * m * log(2 * pi());
  target += normal_lpdf(to_vector(mu) | 0, sqrt(f2));
  target += gamma_lpdf(to_vector(omega) | g, h);
  target += inv_wishart_cholesky_lpdf(scale | m + 4, eye);
}
