//! A future as native threads use it. They read an error as its message.

use std::{ffi::CString, sync::atomic::Ordering::Relaxed};

use magnus::{Error, RString, Ruby, Value, value::ReprValue};

use super::{FORKED, Future, FutureState, Outcome, TAKEN};
use crate::{
    containers::future,
    portable,
    ruby::{
        containers::lending::{Lender, RootedItem},
        parcel::{
            format::item::{self, Item},
            translate::with_translation,
        },
        vm::raw,
    },
    wait::{Deadline, block},
};

impl Outcome {
    /// `original` is the object that the item was packed from, if that is at hand.
    ///
    /// # Safety
    ///
    /// The item's references are pinned.
    pub(super) unsafe fn translated(
        self,
        ruby: &Ruby,
        lender: &mut Lender,
        original: Option<Value>,
    ) -> Result<Self, Error> {
        let item = match &self.item {
            Some(item) if !item.is_translated() => item,
            _ => return Ok(self),
        };
        // SAFETY: the caller's promise.
        let item = Some(unsafe {
            match self.state {
                FutureState::Rejected => {
                    let message = message(ruby, original.map_or_else(|| item.rebuild(ruby), Ok))?;
                    with_translation(
                        item,
                        portable::serialize(&message)
                            .as_deref()
                            .or(Err(c"the message is too long")),
                    )
                }
                _ => lender.translate(ruby, item, None)?,
            }
        });
        Ok(Self { item, ..self })
    }
}

/// As Ruby prints it. Only an interrupt makes it fail.
fn message(ruby: &Ruby, error: Result<Value, Error>) -> Result<String, Error> {
    let message = error.and_then(|error| {
        let text: RString = error.funcall("message", ())?;
        // SAFETY: the bytes are copied at once.
        let text = String::from_utf8_lossy(unsafe { text.as_slice() }).into_owned();
        Ok(format!("{text} ({})", raw::class_name(error)))
    });
    match message {
        Err(error) if error.is_kind_of(ruby.exception_standard_error()) => {
            Ok("an error that has no message".into())
        }
        message => message,
    }
}

impl Future {
    pub(crate) fn for_native_threads() -> Self {
        let cell = future::Future::new();
        cell.is_lent.store(true, Relaxed);
        Self { cell }
    }

    /// From now on its outcome is translated. The future is lent.
    pub(in crate::ruby::containers) fn translate_outcome(
        &self,
        ruby: &Ruby,
        lender: &mut Lender,
    ) -> Result<(), Error> {
        self.cell.is_lent.store(true, Relaxed);
        let untranslated = self.cell.with_outcome(|it| {
            let item = it.item.as_ref().filter(|item| !item.is_translated());
            item.map(|item| (it.state, item.clone()))
        });
        let Some((state, item)) = untranslated.flatten() else {
            return Ok(());
        };
        // SAFETY: the future was marking the item's references just now, and then they are rooted.
        let translated = unsafe {
            let _roots = item::root([&item]);
            Outcome {
                state,
                item: Some(item),
            }
            .translated(ruby, lender, None)?
        };
        // The old one is dropped outside the lock.
        let _old = self
            .cell
            .with_outcome(|it| std::mem::replace(&mut it.item, translated.item));
        Ok(())
    }

    /// The future is lent. It hands the item back if it is too late.
    pub(crate) fn resolve_natively(
        &self,
        state: FutureState,
        held: RootedItem,
    ) -> Result<(), RootedItem> {
        // The roots go only once the item is in.
        let RootedItem { item, roots } = held;
        match self.cell.resolve(Outcome {
            state,
            item: Some(item),
        }) {
            Err(Outcome {
                item: Some(item), ..
            }) => Err(RootedItem { item, roots }),
            _ => Ok(()),
        }
    }

    pub(crate) fn wait_natively(&self, deadline: Deadline) -> FutureState {
        block(&[&self.cell.waiters], deadline, || {
            self.cell.is_resolved().then_some(())
        });
        self.state()
    }

    /// The value or the message of a future that is fulfilled or rejected.
    ///
    /// # Safety
    ///
    /// The future is lent.
    pub(crate) unsafe fn read_natively(&self) -> RootedItem {
        // SAFETY: the caller's promise, and the future's marker takes this lock. The rest refers to no object.
        unsafe {
            match self
                .cell
                .with_outcome(|it| it.item.clone().map(|item| RootedItem::new(item)))
            {
                Some(Some(held)) => held,
                Some(None) => {
                    let reason = CString::new(TAKEN).unwrap_or_default();
                    RootedItem::new(with_translation(&Item::shared(raw::NIL), Err(&reason)))
                }
                None => RootedItem::from_portable(
                    &portable::serialize(FORKED).expect("it is short"),
                    Vec::new(),
                ),
            }
        }
    }
}
