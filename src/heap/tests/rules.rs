//! Each function's own promise.

use super::*;

#[test]
fn memory_is_zeroed_aligned_and_unretained() {
    let it = Fixture::new();
    for bytes in [0, 1, 24, 24, 4096, 4096] {
        let object = it.allocate(bytes, None);
        // SAFETY: the object has that many bytes, and is ours.
        let memory = unsafe { std::slice::from_raw_parts_mut(object.address().cast(), bytes) };
        assert_eq!(memory, vec![0_u8; bytes]);
        assert_eq!((object.address().addr() % 16, object.count()), (0, 0));
        memory.fill(0xff);
        deallocate(object);
    }
    assert_eq!(it.allocated(), 0);
}

#[test]
fn too_large_is_refused() {
    let it = Fixture::new();
    let max = usize::MAX;
    for (count, size) in [(1, max), (1, max - 31), (1, 1 << 62), (1 << 32, 1 << 32)] {
        // SAFETY: there is no destructor.
        assert!(unsafe { it.heap.allocate(count, size, None) }.is_none());
    }
    assert_eq!(it.allocated(), 0);
}

#[test]
fn a_count_of_zero_is_not_released_and_no_other_is_deallocated() {
    let it = Fixture::new();
    let object = it.leaf(7);
    release(object);
    deallocate(retained(object));
    assert_eq!((object.count(), it.destroyed()), (1, vec![]));
    release(object);
    assert_eq!((it.destroyed(), it.allocated()), (vec![7], 0));
}

#[test]
fn the_limit_bounds_a_release_and_each_later_allocation() {
    let it = Fixture::new();
    assert_eq!(it.heap.limit(), usize::MAX);
    it.heap.set_limit(2);
    release(it.chain(7));
    assert_eq!(it.destroyed(), [0, 1]);
    retained(it.words(&[]));
    assert_eq!(it.destroyed(), [2, 3]);
    it.cleanup();
    assert_eq!((it.destroyed(), it.allocated()), (vec![4, 5, 6], 1));
}

#[test]
fn a_waiting_object_can_be_deallocated_or_retained() {
    let it = Fixture::new();
    it.heap.set_limit(0);
    let objects = [0, 1, 2].map(|name| retained(it.leaf(name)));
    objects.into_iter().for_each(release);
    deallocate(objects[0]);
    objects[1].retain();
    assert_eq!(it.destroyed(), [0]);
    it.heap.set_limit(9);
    it.words(&[]);
    assert_eq!(it.destroyed(), [2]);
    release(objects[1]);
    assert_eq!((it.destroyed(), it.allocated()), (vec![1], 1));
}

#[test]
fn the_default_destructor_releases_only_aligned_addresses_of_its_own_heap() {
    let (it, other) = (Fixture::new(), Fixture::new());
    let twice = retained(retained(it.leaf(0)));
    let [inside, unaligned] = [1, 2].map(|name| retained(it.leaf(name)));
    let (unretained, foreign) = (it.leaf(3), retained(other.leaf(4)));
    let [null, wild] = [0, 4096].map(std::ptr::without_provenance_mut);
    let holder = it.words(&[
        null,
        null,
        twice.address(),
        inside.address().wrapping_byte_add(8),
        unretained.address(),
        foreign.address(),
        wild,
        twice.address(),
    ]);
    let start = holder.address().cast::<*mut c_void>();
    // SAFETY: it lies across the first two words.
    unsafe { start.byte_add(4).write_unaligned(unaligned.address()) };
    deallocate(holder);
    assert_eq!((it.destroyed(), other.destroyed()), (vec![0], vec![]));
    assert_eq!([inside, unaligned, foreign].map(Object::count), [1; 3]);
}

#[test]
fn heaps_have_their_own_limits_and_objects() {
    let (it, other) = (Fixture::new(), Fixture::new());
    other.heap.set_limit(1);
    let foreign = other.chain(3);
    release(retained(it.object(9, move |_| release(foreign))));
    it.shutdown();
    assert_eq!((it.destroyed(), other.destroyed()), (vec![9], vec![0]));
}

#[test]
fn long_chains_need_no_stack() {
    const LEN: usize = 100_000;
    let free_chains = || {
        let (it, other) = (Fixture::new(), Fixture::new());
        release(it.chain(LEN));

        let link = |next: Object, _| retained(it.words(&[next.address()]));
        release((0..LEN).fold(retained(it.leaf(0)), link));

        let link = |next, name| it.object(name, move |_| deallocate(next));
        deallocate((0..LEN).fold(it.leaf(0), link));

        let heaps = [&it, &other];
        let link =
            |next, name: usize| retained(heaps[name % 2].object(name, move |_| release(next)));
        release((0..LEN).fold(retained(it.leaf(0)), link));

        assert_eq!(heaps.map(Fixture::allocated), [0, 0]);
        assert_eq!(it.destroyed().len() + other.destroyed().len(), 3 * LEN + 3);
    };
    let thread = std::thread::Builder::new().stack_size(64 << 10);
    thread.spawn(free_chains).unwrap().join().unwrap();
}
