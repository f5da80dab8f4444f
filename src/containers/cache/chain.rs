//! Doubly linked lists of indexes, which any member can leave at once.

/// No index.
const END: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Link {
    older: u32,
    newer: u32,
}

/// Indexes in order of arrival.
#[derive(Clone, Copy)]
pub(super) struct Chain {
    oldest: u32,
    newest: u32,
    pub(super) len: usize,
}

impl Chain {
    pub(super) const EMPTY: Self = Self {
        oldest: END,
        newest: END,
        len: 0,
    };

    pub(super) fn oldest(&self) -> Option<u32> {
        (self.oldest != END).then_some(self.oldest)
    }
}

/// The links of some chains. An index is in one of them at most.
#[derive(Default)]
pub(super) struct Links(Vec<Link>);

impl Links {
    pub(super) fn push(&mut self, chain: &mut Chain, index: u32) {
        let link = Link {
            older: chain.newest,
            newer: END,
        };
        if self.0.len() <= index as usize {
            self.0.resize(index as usize + 1, link);
        }
        self.0[index as usize] = link;
        match chain.newest {
            END => chain.oldest = index,
            newest => self.0[newest as usize].newer = index,
        }
        chain.newest = index;
        chain.len += 1;
    }

    /// `index` is in `chain`.
    pub(super) fn remove(&mut self, chain: &mut Chain, index: u32) {
        let Link { older, newer } = self.0[index as usize];
        match older {
            END => chain.oldest = newer,
            _ => self.0[older as usize].newer = newer,
        }
        match newer {
            END => chain.newest = older,
            _ => self.0[newer as usize].older = older,
        }
        chain.len -= 1;
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<Link>()
    }
}
