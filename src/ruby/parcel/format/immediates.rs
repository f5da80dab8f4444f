//! The elements of an Array that holds only immediates, each cut to the bytes that the largest needs.

use std::mem::MaybeUninit;

use rb_sys::VALUE;

use crate::ruby::vm::raw;

/// 1, 2, 4 or 8 bytes, as its logarithm.
#[derive(Clone, Copy)]
pub(crate) struct Width(pub(super) u8);

impl Width {
    /// The least that holds `bits`.
    #[inline(always)]
    pub(super) fn holding(bits: u64) -> Self {
        Self(u8::from(bits >> 8 != 0) + u8::from(bits >> 16 != 0) + u8::from(bits >> 32 != 0))
    }

    /// None unless all of `values` are immediates.
    #[inline]
    pub(crate) fn of(values: &[VALUE]) -> Option<Self> {
        if values.first().is_some_and(|&first| raw::is_heap(first)) {
            return None;
        }
        let mut bits = 0;
        // A loop with no exit and no comparison is vectorized.
        for chunk in values.chunks(64) {
            let mut signs = 0;
            for &value in chunk {
                bits |= value;
                // Both are negative only for an address: it has no tag, and is above false and nil.
                signs |= (value & 7).wrapping_sub(1) & (8 as VALUE).wrapping_sub(value);
            }
            if (signs as i64) < 0 {
                return None;
            }
        }
        Some(Self::holding(bits as _))
    }

    #[inline(always)]
    pub(crate) fn bytes(self) -> usize {
        1 << self.0
    }

    /// Fills all of `room`, which is as long as `values` take.
    #[inline]
    pub(super) fn narrow(self, values: &[VALUE], room: &mut [MaybeUninit<u8>]) {
        #[inline(always)]
        fn to<const N: usize>(
            values: &[VALUE],
            room: &mut [MaybeUninit<u8>],
            cut: impl Fn(VALUE) -> [u8; N],
        ) {
            for (slot, &value) in room.as_chunks_mut::<N>().0.iter_mut().zip(values) {
                // SAFETY: the slot is `N` bytes.
                unsafe { slot.as_mut_ptr().cast::<[u8; N]>().write(cut(value)) };
            }
        }
        assert_eq!(room.len(), values.len() * self.bytes());
        match self.0 {
            0 => to(values, room, |it| (it as u8).to_ne_bytes()),
            1 => to(values, room, |it| (it as u16).to_ne_bytes()),
            2 => to(values, room, |it| (it as u32).to_ne_bytes()),
            _ => to(values, room, VALUE::to_ne_bytes),
        }
    }
}

/// Those that have yet to be read.
pub(crate) struct Immediates<'parcel> {
    pub(super) bytes: &'parcel [u8],
    pub(super) width: Width,
}

impl Immediates<'_> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() >> self.width.0
    }

    /// Reads as many as fit into `room`.
    #[inline]
    pub(crate) fn read<'room>(&mut self, room: &'room mut [MaybeUninit<VALUE>]) -> &'room [VALUE] {
        #[inline(always)]
        fn from<const N: usize>(
            bytes: &[u8],
            room: &mut [MaybeUninit<VALUE>],
            widen: impl Fn([u8; N]) -> VALUE,
        ) {
            for (slot, narrow) in room.iter_mut().zip(bytes.as_chunks::<N>().0) {
                slot.write(widen(*narrow));
            }
        }
        let count = self.len().min(room.len());
        let bytes;
        (bytes, self.bytes) = self.bytes.split_at(count << self.width.0);
        match self.width.0 {
            0 => from(bytes, room, |it| u8::from_ne_bytes(it).into()),
            1 => from(bytes, room, |it| u16::from_ne_bytes(it).into()),
            2 => from(bytes, room, |it| u32::from_ne_bytes(it).into()),
            _ => from(bytes, room, VALUE::from_ne_bytes),
        }
        // SAFETY: that many have been written.
        unsafe { std::slice::from_raw_parts(room.as_ptr().cast(), count) }
    }
}

impl Iterator for Immediates<'_> {
    type Item = VALUE;

    fn next(&mut self) -> Option<VALUE> {
        self.read(&mut [MaybeUninit::uninit()]).first().copied()
    }
}
