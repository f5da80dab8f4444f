//! Seeded random operations on a queue, against a plain list.

use std::collections::{BTreeSet, VecDeque};

use super::{PopError, PushError, Queue, Rejection, in_flight::Ticket};
use crate::containers::refs::RefList;

/// An item refers to one of a few objects for a while, then to others.
fn list_refs(item: &usize, refs: &mut RefList) {
    refs.references.push(item / 700);
}

#[derive(Default)]
struct Model {
    items: VecDeque<(usize, Option<Ticket>)>,
    max: Option<usize>,
}

impl Model {
    fn room(&self) -> usize {
        self.max
            .map_or(usize::MAX, |max| max.saturating_sub(self.items.len()))
    }

    fn first_free(&self) -> Option<usize> {
        self.items.iter().position(|(_, ticket)| ticket.is_none())
    }

    fn pop(&mut self) -> Option<usize> {
        self.items.remove(self.first_free()?).map(|(item, _)| item)
    }

    fn last_held(&self) -> Option<(usize, Ticket)> {
        self.items
            .iter()
            .enumerate()
            .rev()
            .find_map(|(index, item)| Some((index, item.1?)))
    }
}

#[test]
fn behaves_as_a_list() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = Model {
            max: (seed % 2 == 0).then_some(3000),
            ..Model::default()
        };
        let (queue, mut numbers) = (model.max.map_or_else(Queue::unbounded, Queue::bounded), 0..);
        queue.start_listing(list_refs);
        for _ in 0..400 {
            let (count, item) = (random.usize(1..2500), numbers.next().unwrap());
            match random.u8(..20) {
                0..4 if model.room() == 0 => {
                    assert_eq!(queue.try_push(item), Err(PushError::Full(item)))
                }
                0..4 => {
                    queue.try_push(item).unwrap();
                    model.items.push_back((item, None));
                }
                4..7 => {
                    let mut batch: VecDeque<_> = numbers.by_ref().take(count).collect();
                    let fitting = count.min(model.room());
                    model
                        .items
                        .extend(batch.iter().take(fitting).map(|&item| (item, None)));
                    while !batch.is_empty() && queue.try_push_many(&mut batch).is_ok() {}
                    assert_eq!(batch.len(), count - fitting, "seed {seed}");
                }
                7..10 => assert_eq!(queue.try_pop(), model.pop().ok_or(PopError::Empty)),
                10..13 => {
                    let mut batch = Vec::new();
                    queue.try_pop_many(&mut batch, count);
                    assert!(
                        batch
                            .iter()
                            .copied()
                            .eq((0..count).map_while(|_| model.pop()))
                    );
                    batch.truncate(count % 3);
                    batch
                        .iter()
                        .rev()
                        .for_each(|&item| model.items.push_front((item, None)));
                    queue.put_back(batch).unwrap();
                }
                13 | 14 => match model.first_free() {
                    Some(index) => model.items[index].1 = Some(queue.try_hold().unwrap()),
                    None => assert!(queue.try_hold().is_err()),
                },
                15 | 16 => match model.last_held() {
                    Some((index, ticket)) if random.bool() => {
                        queue.give_back(ticket);
                        model.items[index].1 = None;
                    }
                    Some((index, ticket)) => assert_eq!(
                        queue.claim(ticket),
                        model.items.remove(index).map(|it| it.0)
                    ),
                    None => {}
                },
                17 => assert_eq!(queue.peek(|&item| item), model.items.front().map(|it| it.0)),
                18 if model.max.is_some() => {
                    model.max = Some(2 * count);
                    queue.set_max(2 * count);
                }
                _ if count % 8 == 0 => {
                    queue.clear();
                    assert!(
                        model
                            .items
                            .drain(..)
                            .filter_map(|it| it.1)
                            .all(|it| queue.claim(it).is_none())
                    );
                }
                _ => {
                    let mut refs = RefList::default();
                    queue.report(&mut refs);
                    let expected: BTreeSet<_> = model.items.iter().map(|it| it.0 / 700).collect();
                    assert_eq!(
                        BTreeSet::from_iter(refs.references),
                        expected,
                        "seed {seed}"
                    );
                }
            }
            assert_eq!(queue.len(), model.items.len(), "seed {seed}");
        }
    }
}

#[test]
fn a_report_is_as_long_as_the_distinct_references_not_the_backlog() {
    let queue = Queue::unbounded();
    queue.start_listing(list_refs);
    (0..200_000).for_each(|n| queue.try_push(n % 1400).unwrap());
    let mut refs = RefList::default();
    queue.report(&mut refs);
    assert!(refs.references.len() <= 2 * super::rings::LARGEST + 2);
}

#[test]
fn is_not_drained_while_an_item_is_in_flight() {
    let queue = Queue::bounded(1);
    queue.try_push(1).unwrap();
    let ticket = queue.try_hold().unwrap();
    assert_eq!(queue.try_push(2), Err(PushError::Full(2)));
    queue.close();
    assert_eq!(queue.try_pop(), Err(PopError::Empty));
    assert_eq!(
        (queue.claim(ticket), queue.try_pop()),
        (Some(1), Err(PopError::Closed))
    );
}

#[test]
fn nothing_that_the_filter_refuses_gets_in() {
    let queue = Queue::unbounded();
    queue.admit_only(|item: &u32| item.is_multiple_of(2));
    assert_eq!(queue.offer(1), Err(Rejection::Filtered(1)));
    assert_eq!(
        queue.try_push_many(&mut [1, 2].into()),
        Err(Rejection::Filtered(()))
    );
    assert_eq!(queue.try_push_many(&mut [2, 3, 4].into()), Ok(1));
    assert_eq!(queue.put_back(vec![6, 7]), Err(vec![6, 7]));
    assert_eq!(queue.put_back(vec![8]), Ok(()));
    let popped: Vec<_> = std::iter::from_fn(|| queue.try_pop().ok()).collect();
    assert_eq!(popped, [8, 2]);
}
