// The searches of detectors/multipivot/mpmht.py and detectors/multipivot/soft_mpmht.py.
#include "mpmht_jax/detectors/multipivot/cpp/batch.h"
#include "mpmht_jax/detectors/multipivot/cpp/list_llrs.h"
#include "mpmht_jax/detectors/multipivot/cpp/side_branches.h"
#include "mpmht_jax/detectors/multipivot/cpp/soft_feedback.h"

namespace kernels {
namespace {

KERNEL(multi_pivot) {
  const Batch batch(call);
  const int orders = batch.orders.count, bits = batch.alphabets.bits;
  const bool sum_paths = call.option("log_sum"), soft = call.option("soft");
  const bool llr_only = call.option("llr_only"), by_order = call.option("by_order") && !llr_only;
  require(!soft || !batch.orders.table, "soft feedback needs sorted orders");

  batch.detect(llr_only ? 1 : 3 + 2 * orders * by_order, [&]() -> Search {
    return [&, paths = Paths(batch.alphabets, batch.orders),
            feedback = SoftFeedback(batch.alphabets)](
               const Trellis* trellises, const Floats* prior, Floats* results) mutable {
      Floats* llr = results;
      Cost costs[kMaxBits];
      paths.search(trellises, prior);
      max_log(paths, costs);
      if (!llr_only) normalised_rank(paths, costs, results + bits);
      if (by_order) order_costs(paths, results + 3 * bits);
      if (sum_paths) {
        paths.drop_repeats(trellises);
        log_sum(paths, costs);
      }
      add_side_branches(paths, trellises, prior, costs);
      if (soft) feedback.add_mass(trellises, orders, prior, costs);
      for (int bit = 0; bit < bits; ++bit) llr[bit] = costs[bit].llr();
      if (!llr_only) agreement(paths, llr, results + 2 * bits);
      for (int bit = 0; prior && bit < bits; ++bit) llr[bit] -= prior[bit];
    };
  });
}

}  // namespace
}  // namespace kernels
