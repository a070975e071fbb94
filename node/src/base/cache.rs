//! Ways to keep what was costly to get.

use std::{
    hash::Hash,
    sync::{Arc, OnceLock},
    time::Duration,
};

use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use tokio::{
    sync::{Mutex, oneshot},
    time::Instant,
};

use super::{
    error::{Error, Result},
    tasks::Tasks,
};

/// A player that leaves sooner has made a seek. One that leaves later may have run out of patience
/// and ask again, and would never get what began anew each time.
const KEPT_AFTER: Duration = Duration::from_secs(3);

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

/// A cache's value, which is made once for all who ask. The work ends with its asker only while it is young.
pub(crate) fn made_once<K, V, W>(
    tasks: &Tasks,
    (cache, key): (&Arc<Cache<K, V, W>>, K),
    make: impl Future<Output = Result<V>> + Send + 'static,
) -> impl Future<Output = Result<V>>
where
    K: Eq + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    W: Weighter<K, V> + Clone + Send + Sync + 'static,
{
    let make = Box::pin(make);
    let (cache, began, (stays, left)) = (cache.clone(), OnceLock::new(), oneshot::channel::<()>());
    let work = async move {
        let make = async {
            began.get_or_init(Instant::now);
            make.await
        };
        let is_unwanted = async {
            let _ = left.await;
            began.get().is_none_or(|at| at.elapsed() < KEPT_AFTER)
        };
        tokio::select! {
            made = cache.get_or_insert_async(&key, make) => made,
            true = is_unwanted => Err(Error::Unavailable("nobody waits for this".into())),
        }
    };
    async move {
        let _stays = stays;
        tasks.whole(work).await
    }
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

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn slow_work_outlasts_an_asker_who_waited_and_not_one_who_moved_on() {
        let (tasks, cache) = (Tasks::default(), Arc::new(Cache::new(4)));
        let ask = |key: u64, value: &'static str| {
            made_once(&tasks, (&cache, key), async move {
                sleep(Duration::from_secs(20)).await;
                Ok(value)
            })
        };
        for (patience_s, expected) in [(1, "second"), (10, "first")] {
            let first = timeout(Duration::from_secs(patience_s), ask(patience_s, "first"));
            assert!(first.await.is_err());
            assert_eq!(ask(patience_s, "second").await.unwrap(), expected);
        }
    }
}
