//! Two ways to keep what was costly to get.

use std::{hash::Hash, time::Duration};

use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use tokio::{sync::Mutex, time::Instant};

/// A cache that is bounded by weight, for about this many entries.
pub(crate) fn weighed_cache<K: Eq + Hash, V: Clone, W: Weighter<K, V> + Clone>(
    capacity: u64,
    entries: usize,
    weighter: W,
) -> Cache<K, V, W> {
    // One shard, since each has its own share of the capacity, and the largest entry must fit in it.
    let options = OptionsBuilder::new()
        .shards(1)
        .estimated_items_capacity(entries)
        .weight_capacity(capacity)
        .build();
    let options = options.expect("the capacities are set");
    Cache::with_options(options, weighter, Default::default(), Default::default())
}

/// What peers last answered. However many users ask, the peers are asked once in a while.
#[derive(Default)]
pub(crate) struct Recent<T>(Mutex<Option<(Instant, T)>>);

impl<T: Clone> Recent<T> {
    /// The last answer if that is younger than `life`, and else a new one. `ask` is given the last.
    pub(crate) async fn get<F: Future<Output = T>>(
        &self,
        life: Duration,
        ask: impl FnOnce(Option<T>) -> F,
    ) -> T {
        let mut last = self.0.lock().await;
        if let Some((_, answer)) = last.as_ref().filter(|(at, _)| at.elapsed() < life) {
            return answer.clone();
        }
        let answer = ask(last.take().map(|(_, old)| old)).await;
        last.insert((Instant::now(), answer)).1.clone()
    }
}
