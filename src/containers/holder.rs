//! Who holds a lock or a pooled item.

use crate::wait::WaitList;

/// An identity that is never reused.
pub(crate) trait Holder: Copy + Eq + std::hash::Hash {
    /// Never 0.
    fn to_bits(self) -> u64;

    /// `None` for 0.
    fn from_bits(bits: u64) -> Option<Self>;

    /// Whether it will never run again, so that what it holds is free. Once true, it stays true,
    /// and shows all that the holder wrote. It may be asked inside a `Lock`.
    fn is_gone(self) -> bool;

    /// Has its going wake one of `waiters`. Returns false if it is gone already. An attempt calls
    /// this for each holder in its way before it gives up. It may be called inside a `Lock`.
    fn watch(self, waiters: &WaitList) -> bool;
}

/// A holder that is gone from the start if it is odd.
#[cfg(test)]
impl Holder for u64 {
    fn to_bits(self) -> u64 {
        self
    }

    fn from_bits(bits: u64) -> Option<Self> {
        (bits != 0).then_some(bits)
    }

    fn is_gone(self) -> bool {
        self % 2 == 1
    }

    fn watch(self, _: &WaitList) -> bool {
        !self.is_gone()
    }
}
