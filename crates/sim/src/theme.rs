//! Which part of Quorate a seed is about.

/// Themes come round in so many seeds. Most seeds are the store's, whose runs cost a fraction of the others'.
pub(crate) const CYCLE: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Theme {
    Store,
    /// The store, with sealed requests.
    Sealed,
    Toolbox,
    Authority,
    Groups,
    Exchange,
    Hosting,
    /// Changes of members and of key shares.
    Membership,
    /// The same, under the authority, groups, hosted services or exchanges.
    Succession,
    /// The same, with approvals, rights, an upgrade, and a backup that is then restored.
    Operations,
}

impl Theme {
    pub(crate) fn of(seed: u64) -> Self {
        match seed % CYCLE {
            8 => Self::Authority,
            13 | 33 => Self::Sealed,
            14 | 34 => Self::Toolbox,
            16 => Self::Groups,
            18 => Self::Operations,
            22 => Self::Exchange,
            28 => Self::Hosting,
            36 => Self::Membership,
            38 => Self::Succession,
            _ => Self::Store,
        }
    }

    /// Those of these seeds that have the theme.
    #[cfg(debug_assertions)]
    pub(crate) fn among(
        self,
        seeds: std::ops::Range<u64>,
    ) -> impl Iterator<Item = u64> + Clone + Send {
        seeds.filter(move |seed| Self::of(*seed) == self)
    }
}
