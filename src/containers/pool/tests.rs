use super::{Checkin::*, Checkout::*, *};

/// A pool of `items.len()`, with each item lent to the holder beside it.
fn lent(items: &[(u64, char)]) -> Pool<u64, char> {
    let pool = Pool::new(items.len());
    for &(holder, item) in items {
        assert_eq!(pool.try_checkout(holder), Some(Build));
        pool.fill(holder, item);
    }
    pool
}

#[test]
fn lends_the_same_item_until_the_last_checkin() {
    let pool = lent(&[(2, 'a')]);
    assert_eq!(pool.try_checkout(2), Some(Item('a')));
    assert_eq!(pool.checkin(2, false), Done);
    assert!(!pool.is_ready(4) && pool.is_ready(2) && pool.is_holder(2));
    assert_eq!(pool.try_checkout(4), None);
    assert_eq!(
        [pool.checkin(2, false), pool.checkin(2, false)],
        [Done, NotHeld]
    );
    assert_eq!(pool.try_checkout(4), Some(Item('a')));
}

#[test]
fn a_slot_is_taken_while_its_item_is_built() {
    let pool = Pool::<u64, char>::new(1);
    let answers = [2, 2, 4].map(|holder| pool.try_checkout(holder));
    assert_eq!(answers, [Some(Build), Some(Building), None]);
    pool.cancel(2);
    assert_eq!(pool.try_checkout(4), Some(Build));
}

#[test]
fn takes_back_the_item_of_a_holder_that_is_gone_unless_discarded() {
    let pool = lent(&[(1, 'a'), (3, 'b')]);
    assert!(pool.discard(3, '!'));
    let answers = [2, 4].map(|holder| pool.try_checkout(holder));
    assert_eq!(answers, [Some(Item('a')), Some(Build)]);
}

#[test]
fn lends_the_latest_and_reaps_the_oldest() {
    let pool = lent(&[(2, 'a'), (4, 'b'), (6, 'c')]);
    assert_eq!(
        [2, 4, 6].map(|it| pool.checkin(it, false)),
        [Done, Done, Done]
    );
    assert_eq!(pool.try_checkout(2), Some(Item('c')));
    assert_eq!(pool.remove_idle(Duration::MAX), None);
    assert_eq!(pool.remove_idle(Duration::ZERO), Some('a'));
    assert_eq!([pool.idle(), pool.available()], [1, 2]);
}

#[test]
fn hands_late_items_to_the_closer_and_shows_it_to_a_marker() {
    let pool = lent(&[(2, 'a')]);
    pool.shut_down('!');
    let mut seen = String::new();
    pool.for_each(|item| seen.push(item));
    assert_eq!((&*seen, pool.try_checkout(4)), ("a!", Some(ShutDown)));
    let (item, closer) = ('a', '!');
    assert_eq!(pool.checkin(2, false), Close { item, closer });
    pool.reopen();
    assert!(!pool.is_shut_down());
}
