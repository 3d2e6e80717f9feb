//! How the simulator tests itself: marks on rare branches, and bugs that it must find.
//!
//! Both belong to the thread, since a simulated cluster runs in one. Marks are only counted, and
//! nothing depends on them. In a release build [`is_planted`] is the constant `false`, so the
//! compiler leaves every bug out.

use std::cell::Cell;

macro_rules! catalogue {
    ($(#[$about:meta])* $name:ident { $($variant:ident => $words:literal,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name { $(#[doc = $words] $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn words(self) -> &'static str {
                match self { $(Self::$variant => $words,)* }
            }
        }
    };
}

catalogue! {
    /// A branch that a test should be able to prove it has reached.
    Mark {
        Shortcut => "a block decided by the shortcut",
        Commits => "a block decided by commits",
        Confirmed => "a block taken on witnesses' word",
        Seconded => "a vote for a block that the leader withheld",
        Dawdling => "a complaint of a leader that is just fast enough",
        CutAboveCertificate => "a cut beyond the highest certificate",
        CutBelowVote => "a cut that drops a voted block",
        CandidateRejected => "a candidate rejected",
        SecondRound => "a second agreement round",
        CoinTossed => "a threshold coin tossed",
        JournalReplayed => "a restart within a recovery round",
        Convicted => "an equivocation proved",
        SpareCopy => "a batch of the log read from its one good copy",
        GapBridged => "promises kept across a gap in the log",
        RollbackNoticed => "a rollback shown by a peer",
        Rejoined => "a rejoin",
        Transferred => "a state transfer",
        Retargeted => "a transfer turned to a newer checkpoint",
        PageRepaired => "a damaged page noticed",
        NotesRewritten => "a damaged or missing base replaced",
        Diverged => "a diverged state noticed",
        RoomAgain => "writes resumed after a full disk",
        Deferred => "a greedy client made to wait its turn",
        Shed => "a bundle shed",
        SharesProven => "a dispute over shares settled by proofs",
        LateShare => "a bad share found after its signature was made",
        FalseProof => "a false proof of a share",
        PassedDespite => "a challenge passed against some node's word",
        FailedDespite => "a challenge failed against some node's word",
        SharedDraw => "several serial numbers from one draw",
        AnsweredAgain => "a request answered again after another node got in first",
        Unsealed => "a sealed request opened",
        BadSeal => "an invalid ciphertext refused",
        SharesFetched => "decryption shares served again to a laggard",
        Refuted => "a suspicion refuted",
        Evicted => "a group's member removed on suspicion",
        Deposed => "a silent primary replaced",
        AbortTooLate => "an abort that finds its exchange resolved",
        ResolveTooLate => "a resolve that finds its exchange aborted",
        Amplified => "a ready sent on witnesses' readies alone",
        Insisted => "a closing relayed to a party that its sender left out",
        ToldLate => "a finished instance told to a party that opened it late",
        Succeeded => "a generation ended",
        ShareRecovered => "a share put together from the peers' pieces",
        DealerNamed => "a bad dealing proved",
        DealtAgain => "a resharing attempted again",
        ReadAtOnce => "a read believed without being ordered",
        ReadHeld => "a read held for a block that may have been decided",
        ReadOrdered => "a read ordered after all",
    }
}

catalogue! {
    /// A mistake that can be switched on in a debug build.
    Bug {
        QuorumOneShort => "a quorum one short",
        VoteBeforeSync => "a vote sent before its sync",
        CutIgnoresHeaders => "a cut that ignores headers",
        CutFromLowest => "a cut from the lowest certificate",
        ShortcutOneShort => "a shortcut on n - 1 votes",
        UncheckedJustification => "an unchecked justification",
        PredictableCoin => "a predictable coin",
        LowCoinThreshold => "a coin that b + 1 shares reveal",
        NoDuplicateFilter => "no duplicate filter",
        VoteAfterStop => "voting on after the report",
        ForgottenVote => "a restart that forgets the last vote",
        UnjournaledRound => "a recovery round that is not journaled",
        RejoinAtOnce => "voting at once after losing the disk",
        OneConfirmation => "catching up on one peer's word",
        UncheckedCheckpoint => "an unchecked checkpoint",
        RepeatedSigner => "a signer counted twice",
        UnboundedWindow => "no limit on future slots",
        NoResend => "lost messages never sent again",
        EmptyReports => "reports without the waiting requests",
        UncheckedLog => "a log read without its checksums",
        OneReply => "a client that believes one reply",
        OneWordPasses => "a name validated on one node's word",
        OneWordFails => "a challenge failed on one node's word",
        LoneSigner => "a signing key that one share can use",
        RepeatedSerial => "one serial number for a whole draw",
        HastyConviction => "a failed signature blamed on its last share",
        LoneReader => "a cipher that one share opens",
        UnlabelledSeal => "a sealed request that is not bound to its sender",
        OpenedOutOfTurn => "a sealed request opened where it does not run",
        OneWordEvicts => "a member removed on one node's word",
        UnfencedPrimary => "a deposed primary that can still publish",
        LoneCopy => "a gateway that believes one copy",
        UncheckedImage => "a copy started from an unchecked snapshot",
        EagerPrimary => "a primary that replies before its state is logged",
        SettledTwice => "an exchange resolved after its abort",
        AnyoneAborts => "an abort that the initiator did not sign",
        ReadyOnOneEcho => "a reliable broadcast that trusts one echo",
        UncheckedProposal => "an agreement that ignores its predicate",
        UncheckedDealing => "a share taken from an unchecked dealing",
        UncheckedPiece => "a share put together from unchecked pieces",
        KeptShares => "old shares that are not erased",
        UncheckedRights => "rights that are not checked",
        ApprovedTwice => "an administrator who counts twice",
        HastyVersion => "a version switched on before every member has it",
        StaleBackup => "a backup of whatever checkpoint comes first",
        KeptIdentity => "a restored cluster that keeps its identity",
        HastyRead => "a read that does not wait for voted blocks",
        FewReaders => "a read believed on witnesses' word",
    }
}

thread_local! {
    static REACHED: [Cell<u64>; Mark::ALL.len()] = const { [const { Cell::new(0) }; _] };
}

pub fn mark(mark: Mark) {
    REACHED.with(|reached| reached[mark as usize].update(|count| count.wrapping_add(1)));
}

pub fn mark_if(reached: bool, which: Mark) {
    if reached {
        mark(which);
    }
}

/// How often this thread has reached each mark since it last asked.
pub fn take_marks() -> Vec<(Mark, u64)> {
    REACHED.with(|reached| Mark::ALL.iter().map(|m| (*m, reached[*m as usize].take())).collect())
}

#[cfg(debug_assertions)]
thread_local! {
    static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
}

/// Gives this thread's replicas and clients one bug, or none.
#[cfg(debug_assertions)]
pub fn plant(bug: Option<Bug>) {
    PLANTED.set(bug);
}

#[cfg(debug_assertions)]
pub fn is_planted(bug: Bug) -> bool {
    PLANTED.get() == Some(bug)
}

#[cfg(not(debug_assertions))]
#[inline(always)]
pub const fn is_planted(_: Bug) -> bool {
    false
}
