//! Destructors that use the heap.

use super::*;

/// Each way to end an object that nothing has retained.
const ENDINGS: [fn(&Fixture, Object); 4] = [
    |_, object| release(retained(object)),
    |_, object| deallocate(object),
    |it, _| it.cleanup(),
    |it, _| it.shutdown(),
];

#[test]
fn one_may_retain_release_and_deallocate_its_own_object() {
    for end in ENDINGS {
        let it = Fixture::new();
        let object = it.object(0, |object| {
            release(retained(object));
            deallocate(object);
            object.retain();
        });
        end(&it, object);
        assert_eq!((it.destroyed(), it.allocated()), (vec![0], 0));
    }
}

#[test]
fn one_may_allocate_and_release() {
    for end in ENDINGS {
        let it = Fixture::new();
        let inner = it.clone();
        end(&it, it.object(3, move |_| release(inner.chain(3))));
        assert_eq!((it.destroyed(), it.allocated()), (vec![0, 1, 2, 3], 0));
    }
}

#[test]
fn one_may_keep_what_it_has_just_released() {
    let it = Fixture::new();
    let child = retained(it.leaf(1));
    deallocate(it.object(0, move |_| {
        release(child);
        child.retain();
    }));
    assert_eq!((it.destroyed(), child.count()), (vec![0], 1));
    release(child);
    assert_eq!(it.destroyed(), [1]);
}

#[test]
fn allocating_in_one_does_not_pass_the_limit() {
    let it = Fixture::new();
    let (inner, chain) = (it.clone(), it.chain(5));
    let object = it.object(9, move |_| _ = inner.words(&[]));
    it.heap.set_limit(1);
    release(chain);
    deallocate(object);
    assert_eq!(it.destroyed(), [0, 9]);
}

#[test]
fn a_sweep_takes_what_destructors_leave() {
    let it = Fixture::new();
    let inner = it.clone();
    it.object(0, move |_| _ = (inner.leaf(1), retained(inner.leaf(2))));
    it.cleanup();
    assert_eq!((it.destroyed(), it.allocated()), (vec![0, 1], 1));

    let inner = it.clone();
    it.object(3, move |_| _ = retained(inner.leaf(4)));
    it.shutdown();
    assert_eq!((it.destroyed(), it.allocated()), (vec![2, 3, 4], 0));
}

#[test]
fn a_sweep_frees_no_memory_before_its_last_destructor() {
    for end in &ENDINGS[2..] {
        let it = Fixture::new();
        let seen = Arc::new(Mutex::new(Vec::new()));
        let mut previous = it.leaf(0);
        for name in 1..50 {
            let (inner, seen) = (it.clone(), Arc::clone(&seen));
            previous = it.object(name, move |_| {
                seen.lock().unwrap().push(inner.allocated());
                deallocate(previous);
            });
        }
        end(&it, previous);
        assert_eq!(*seen.lock().unwrap(), [50; 49]);
        assert_eq!((it.destroyed(), it.allocated()), ((0..50).collect(), 0));
    }
}

#[test]
fn shutdown_ends_a_cycle_and_leaves_the_heap_usable() {
    let it = Fixture::new();
    let link = retained(it.words(&[std::ptr::null_mut()]));
    let node = retained(it.object(0, move |_| release(link)));
    // SAFETY: it has one word.
    unsafe { link.address().cast::<*mut c_void>().write(node.address()) };
    it.cleanup();
    assert_eq!(it.allocated(), 2);
    it.shutdown();
    assert_eq!((it.destroyed(), it.allocated()), (vec![0], 0));
    release(it.chain(2));
    assert_eq!(it.destroyed(), [0, 1]);
}

#[test]
fn one_may_ask_for_a_sweep() {
    for end in ENDINGS {
        let it = Fixture::new();
        it.heap.set_limit(1);
        it.chain(3);
        let inner = it.clone();
        let object = it.object(3, move |_| {
            inner.shutdown();
            inner.cleanup();
        });
        end(&it, object);
        assert_eq!((it.destroyed(), it.allocated()), (vec![0, 1, 2, 3], 0));
    }
}
