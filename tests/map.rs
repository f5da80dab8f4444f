//! `Map` and `Cache`: beside a `HashMap`, among threads, and under the cycle collector.

mod cc_support;
#[path = "cc_support/moves.rs"]
mod moves;

use std::{
    collections::HashMap,
    hash::{Hash, Hasher},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use cc_support::{Census, Collector, Life, OnDrop, Random, fail, size, wait_until};
use holdfast::{
    Cc, Trace, collect_cycles,
    containers::{Cache, Map},
};
use moves::Holder;

#[test]
fn a_map_and_a_roomy_cache_agree_with_a_hash_map() {
    for (seed, keys) in [(1, 10), (2, 5_000), (3, 200_000)] {
        let (map, cache, mut model) = (Map::new(), Cache::new(keys, None), HashMap::new());
        let mut random = Random(seed);
        for step in 0..keys.max(size(20_000, 200_000)) {
            let key = random.below(keys);
            match random.below(5) {
                0 => assert_eq!(
                    [map.get(&key), cache.get(&key)],
                    [model.get(&key).copied(); 2]
                ),
                1 => assert_eq!(
                    [map.remove(&key), cache.remove(&key)],
                    [model.remove(&key); 2]
                ),
                _ => {
                    cache.insert(key, step);
                    assert_eq!(map.insert(key, step), model.insert(key, step));
                }
            }
            assert_eq!([map.len(), cache.len()], [model.len(); 2]);
        }
        map.for_each(|key, value| assert_eq!(model.remove(key), Some(*value)));
        map.clear();
        cache.clear();
        assert!(model.is_empty() && map.is_empty() && cache.is_empty());
    }
}

#[test]
fn one_thread_wins_each_key_and_readers_miss_nothing_while_the_map_grows() {
    let (map, keys) = (Map::new(), 60_000);
    let won: usize = thread::scope(|scope| {
        let race = || {
            let mut won = 0;
            for key in 0..keys {
                won += usize::from(map.insert(key, key).is_none());
                assert_eq!(map.get(&(key / 2)), Some(key / 2));
            }
            won
        };
        let threads = [(); 4].map(|()| scope.spawn(race));
        threads.map(|it| it.join().unwrap()).iter().sum()
    });
    assert_eq!([won, map.len()], [keys; 2]);
}

#[derive(PartialEq, Eq)]
struct Colliding(usize);

impl Hash for Colliding {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[test]
fn keys_with_one_hash_pile_up_and_are_told_apart() {
    let map = Map::new();
    (0..2_000).for_each(|id| assert!(map.insert(Colliding(id), id).is_none()));
    assert!((0..2_000).all(|id| map.remove(&Colliding(id)) == Some(id)));
}

#[test]
fn a_panic_leaves_the_map_usable() {
    let map = Map::new();
    map.insert(1, 1);
    assert!(catch_unwind(AssertUnwindSafe(|| map.for_each(|_, _| panic!("expected")))).is_err());
    assert_eq!(map.insert(1, 2), Some(1));
}

#[test]
fn a_destructor_may_use_the_container_that_dropped_it() {
    let (map, cache) = (Arc::new(Map::new()), Arc::new(Cache::new(1, None)));
    let drops = Arc::new(Map::new());
    let value = || {
        let (map, cache, drops) = (map.clone(), cache.clone(), drops.clone());
        OnDrop::new(move || {
            assert!(map.remove(&9).is_none() && cache.remove(&9).is_none());
            drops.insert(drops.len(), ());
        })
    };
    for key in [1, 1, 2] {
        map.insert(key, value());
        cache.insert(key, value());
    }
    map.clear();
    cache.clear();
    assert_eq!(drops.len(), 6);
}

#[test]
fn a_cache_keeps_its_bound_among_threads() {
    let cache = Cache::new(50, Some(Duration::from_micros(200)));
    thread::scope(|scope| {
        for seed in 1..=4 {
            let (cache, mut random) = (&cache, Random(seed));
            scope.spawn(move || {
                for _ in 0..20_000 {
                    let key = random.below(200);
                    match cache.get(&key) {
                        Some(value) => assert_eq!(value, key),
                        None => cache.insert(key, key),
                    }
                    cache.remove(&(key * 5));
                    assert!(cache.len() <= 50);
                }
            });
        }
    });
    let stats = cache.stats();
    assert_eq!(stats.hits + stats.misses, 80_000);
}

#[test]
fn readers_who_use_every_entry_starve_no_writer() {
    let (cache, done) = (Cache::new(1, None), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                _ = [cache.get(&0), cache.get(&1)];
            }
        });
        (0..20_000).for_each(|step| cache.insert(step % 2, step));
        done.store(true, SeqCst);
    });
    assert_eq!(cache.stats().evictions, 19_999);
}

#[test]
fn an_entry_expires_no_sooner_than_its_ttl_and_is_dropped() {
    let (ttl, census) = (Duration::from_millis(20), Census::default());
    let (cache, start) = (Cache::new(1_000, Some(ttl)), Instant::now());
    (0..1_000).for_each(|key| cache.insert(key, Arc::new(census.life())));
    wait_until(|| cache.get(&999).is_none());
    assert!(start.elapsed() >= ttl);
    assert_eq!(
        (cache.len(), census.alive(), cache.stats().evictions),
        (0, 0, 0)
    );
}

struct InMap;

impl Holder for InMap {
    type Of<T: Trace + Send + Sync> = Map<u8, T>;

    fn new<T: Trace + Send + Sync>() -> Self::Of<T> {
        Map::new()
    }

    fn put<T: Trace + Send + Sync>(map: &Self::Of<T>, item: T) {
        assert!(map.insert(0, item).is_none());
    }

    fn take<T: Trace + Send + Sync>(map: &Self::Of<T>) -> Option<T> {
        map.remove(&0)
    }
}

#[test]
fn a_pointer_moved_between_maps_keeps_its_object() {
    let _collector = Collector::manual();
    moves::survives_a_move_at_every_step::<InMap>();
    moves::survives_moves_by_threads::<InMap>();
}

#[derive(Trace)]
struct Page {
    links: Map<usize, Cc<Page>>,
    recent: Cache<usize, Cc<Page>>,
    #[trace(skip)]
    _life: Life,
}

#[test]
fn a_cycle_through_a_map_and_a_cache_of_any_size_is_collected() {
    let (_collector, census) = (Collector::manual(), Census::default());
    assert!(Page::is_type_tracked() && !Map::<String, Cc<str>>::is_type_tracked());
    for count in [1, 5_000] {
        let page = Cc::new(Page {
            links: Map::new(),
            recent: Cache::new(3_000, None),
            _life: census.life(),
        });
        for key in 0..count {
            page.links.insert(key, page.clone());
            page.recent.insert(key, page.clone());
        }
        drop(page.clone());
        collect_cycles();
        assert_eq!((census.alive(), page.links.len()), (1, count));
        drop(page);
        collect_cycles();
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn updates_of_one_key_are_atomic_while_the_map_grows() {
    let (map, keys) = (Map::new(), 5_000);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                (0..keys).for_each(|key| map.update(key, |it| *it.get_or_insert(0) += 1))
            });
        }
    });
    assert!(map.len() == keys && (0..keys).all(|key| map.get(&key) == Some(4)));
    assert_eq!(
        [0, 0].map(|key| map.update(key, Option::take)),
        [Some(4), None]
    );
    assert_eq!(map.len(), keys - 1);

    map.retain(|key, count| {
        *count += 1;
        key % 2 == 1
    });
    assert_eq!(map.len(), keys / 2);
    assert!((0..keys).all(|key| map.get(&key) == (key % 2 == 1).then_some(5)));
}

#[test]
fn a_panic_in_update_or_retain_loses_no_entry() {
    let map = Map::new();
    (0..10).for_each(|key| _ = map.insert(key, 0));
    let update = || {
        map.update(3, |value| {
            *value = Some(7);
            fail();
        });
    };
    assert!(catch_unwind(AssertUnwindSafe(update)).is_err());
    assert_eq!((map.get(&3), map.len()), (Some(7), 10));

    let mut offered = 0;
    let refuse_four = |_: &_, _: &mut _| {
        offered += 1;
        (offered == 5).then(fail).is_some()
    };
    assert!(catch_unwind(AssertUnwindSafe(|| map.retain(refuse_four))).is_err());
    assert_eq!(
        [map.len(), (0..10).filter_map(|key| map.get(&key)).count()],
        [6; 2]
    );
}

#[test]
fn what_retain_refuses_is_dropped_outside_the_guard() {
    let map = Arc::new(Map::new());
    let same = map.clone();
    map.insert(
        1,
        OnDrop::new(move || _ = same.insert(2, OnDrop::new(|| ()))),
    );
    map.retain(|_, _| false);
    assert!(map.update(2, |it| it.is_some()) && map.len() == 1);
}
