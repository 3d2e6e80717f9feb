//! What users asked and were told, kept for the check of linearizability.

use std::{collections::BTreeMap, time::Duration};

use quorate_protocol::codec;
use quorate_services::store::{
    Applied, Condition, Effect, Operation, Request, Response, Transacted, Transaction,
};

use super::Verdict;
use crate::linearizable::{self, Call, Step};

/// These are only added to and read. Every add is of one, so one that runs twice shows.
pub(crate) const COUNTERS: [&str; 2] = ["watched/counter/0", "watched/counter/1"];
pub(crate) const REGISTERS: [&str; 2] = ["register/0", "register/1"];

#[derive(Debug, Default)]
pub(crate) struct History {
    /// None where a call was never sent.
    calls: Vec<Option<Call>>,
    adds: BTreeMap<&'static str, i64>,
    highest_sums: BTreeMap<String, i64>,
    last_written: BTreeMap<&'static str, Option<i64>>,
}

impl History {
    /// Returns the call's number.
    pub(crate) fn begin(&mut self, key: &'static str, step: Step, begun: Duration) -> usize {
        match step {
            Step::Add { .. } => *self.adds.entry(key).or_default() += 1,
            Step::Write(value) => _ = self.last_written.insert(key, value),
            Step::Swap { to, .. } => _ = self.last_written.insert(key, Some(to)),
            Step::Read(_) => {}
        }
        self.calls.push(Some(Call { key: key.into(), step, begun, ended: None }));
        self.calls.len() - 1
    }

    pub(crate) fn withdraw(&mut self, call: usize) {
        self.calls[call] = None;
    }

    /// A call that has no number is a plain put.
    pub(crate) fn end(&mut self, call: Option<usize>, response: &[u8], ended: Duration) -> Verdict {
        let response = codec::decode::<Response>(response);
        let call = call.and_then(|call| self.calls[call].as_mut());
        let asked = call.as_ref().map_or(Step::Write(Some(0)), |call| call.step);
        let answered = match (asked, &response) {
            (
                Step::Swap { from, to, .. },
                Ok(Response::Transacted(Transacted { succeeded, .. })),
            ) => Some(Step::Swap { from, to, swapped: Some(*succeeded) }),
            (_, Ok(Response::Applied(Applied { effect, .. }))) => answer(asked, effect)?,
            (_, Ok(Response::Got(entry))) => answer(asked, &Effect::Got(entry.clone()))?,
            _ => None,
        };
        let step = answered.ok_or_else(|| format!("{asked:?} was answered with {response:?}"))?;
        if let Some(call) = call {
            (call.step, call.ended) = (step, Some(ended));
            if let Step::Add { sum: Some(sum), .. } = step {
                let highest = self.highest_sums.entry(call.key.clone()).or_default();
                *highest = sum.max(*highest);
                let key = call.key.clone();
                return self.check_ceiling(&key, sum);
            }
        }
        Ok(())
    }

    /// A backup reads every key at one moment. Returns the numbers of those calls.
    pub(crate) fn begin_backup(&mut self, begun: Duration) -> Vec<usize> {
        let keys = COUNTERS.into_iter().chain(REGISTERS);
        keys.map(|key| self.begin(key, Step::Read(None), begun)).collect()
    }

    /// Returns the history with which a cluster that is restored from it begins.
    pub(crate) fn end_backup(
        &mut self,
        calls: &[usize],
        ended: Duration,
        read: impl Fn(&str) -> Result<Option<i64>, String>,
    ) -> Result<Self, String> {
        let mut restored = Self::default();
        for (call, key) in calls.iter().zip(COUNTERS.into_iter().chain(REGISTERS)) {
            let (call, value) = (self.calls[*call].as_mut().expect("it has begun"), read(key)?);
            (call.step, call.ended) = (Step::Read(value), Some(ended));
            restored.calls.push(Some(Call { step: Step::Write(value), ..call.clone() }));
            restored.adds.insert(key, value.unwrap_or(0));
        }
        Ok(restored)
    }

    pub(crate) fn highest_sum(&self, key: &str) -> i64 {
        self.highest_sums.get(key).copied().unwrap_or(0)
    }

    /// A likely value, so that some swaps succeed.
    pub(crate) fn last_written(&self, key: &str) -> Option<i64> {
        self.last_written.get(key).copied().flatten()
    }

    pub(crate) fn adds(&self, key: &str) -> i64 {
        self.adds.get(key).copied().unwrap_or(0)
    }

    pub(crate) fn check_ceiling(&self, key: &str, value: i64) -> Verdict {
        let adds = self.adds(key);
        let is_possible = value <= adds || !COUNTERS.contains(&key);
        is_possible.then_some(()).ok_or_else(|| format!("{key} is {value} after {adds} adds"))
    }

    pub(crate) fn check(&self) -> Verdict {
        linearizable::check(&self.calls.iter().flatten().cloned().collect::<Vec<_>>())
    }
}

fn answer(asked: Step, effect: &Effect) -> Result<Option<Step>, String> {
    Ok(match (asked, effect) {
        (Step::Read(_), Effect::Got(entry)) => {
            Some(Step::Read(entry.as_ref().map(|entry| number(&entry.value)).transpose()?))
        }
        (Step::Add { amount, .. }, Effect::Added(sum)) => {
            Some(Step::Add { amount, sum: Some(*sum) })
        }
        (Step::Write(Some(_)), Effect::Put) | (Step::Write(None), Effect::Deleted(_)) => {
            Some(asked)
        }
        _ => None,
    })
}

pub(crate) fn request_for(key: &str, step: Step) -> Request {
    match step {
        Step::Read(_) => Operation::get(key).into(),
        Step::Write(Some(value)) => Operation::put(key, value.to_string()).into(),
        Step::Write(None) => Operation::delete(key).into(),
        Step::Add { amount, .. } => Operation::add(key, amount).into(),
        Step::Swap { from, to, .. } => {
            let holds =
                from.map_or(Condition::absent(key), |v| Condition::value(key, v.to_string()));
            Request::Transact(
                Transaction::new().when(holds).then(Operation::put(key, to.to_string())),
            )
        }
    }
}

pub(crate) fn number(value: &[u8]) -> Result<i64, String> {
    let parsed = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| format!("a key holds {value:?}, which nobody wrote"))
}
