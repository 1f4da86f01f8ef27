// Stan's own gradient and samplers behind a C interface, for stan_peer.py. It does CmdStan's job:
// httpstan ships the headers and stanc, but its own build has fixed flags and no dense metric.
#include "model.hpp"

#include <stan/io/json/json_data.hpp>
#include <stan/model/log_prob_grad.hpp>
#include <stan/services/sample/hmc_nuts_dense_e_adapt.hpp>
#include <stan/services/sample/hmc_nuts_diag_e_adapt.hpp>

using Model = stan::model::model_base;

namespace {
stan::json::json_data parse(const char* json) {
  std::istringstream text(json);
  return stan::json::json_data(text);
}

// Keeps each draw in memory: seven statistics, and then the parameters.
struct Rows : stan::callbacks::writer {
  double* next;
  explicit Rows(double* out) : next(out) {}
  using writer::operator();
  void operator()(const std::vector<double>& row) override {
    next = std::copy(row.begin(), row.end(), next);
  }
};
}  // namespace

extern "C" {
Model* create(const char* data) {
  auto context = parse(data);
  return &new_model(context, 0, &std::cerr);
}

void unconstrain(Model* model, const char* point, double* z) {
  Eigen::VectorXd free(model->num_params_r());
  model->transform_inits(parse(point), free, &std::cerr);
  std::copy_n(free.data(), free.size(), z);
}

double log_density(Model* model, double* z) {
  Eigen::VectorXd free = Eigen::Map<Eigen::VectorXd>(z, model->num_params_r());
  return model->log_prob(free, &std::cerr);
}

double gradient(Model* model, double* z) {
  Eigen::VectorXd free = Eigen::Map<Eigen::VectorXd>(z, model->num_params_r()), grad;
  return stan::model::log_prob_grad<true, true>(*model, free, grad);
}

// All but the metric and the lengths are CmdStan's defaults.
int sample(Model* model, const char* start, int dense, int warmup, int draws, int seed,
           double* out) {
  using namespace stan::services::sample;
  stan::callbacks::interrupt interrupt;
  stan::callbacks::logger quiet;
  stan::callbacks::writer unused;
  Rows rows(out);
  auto init = parse(start);
  if (dense)
    return hmc_nuts_dense_e_adapt(*model, init, seed, 1, 2.0, warmup, draws, 1, false, 0, 1.0, 0.0,
                                  10, 0.8, 0.05, 0.75, 10.0, 75, 50, 25, interrupt, quiet, unused,
                                  rows, unused);
  return hmc_nuts_diag_e_adapt(*model, init, seed, 1, 2.0, warmup, draws, 1, false, 0, 1.0, 0.0, 10,
                               0.8, 0.05, 0.75, 10.0, 75, 50, 25, interrupt, quiet, unused, rows,
                               unused);
}
}
