//! Contenders take short turns, so that a disk or a host whose speed drifts treats them alike.
//!
//! Between its turns a contender's processes are stopped. So what it does in the background, such
//! as preparing a file, collecting garbage or letting a follower catch up, happens in its own time.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::bench::Bench;
use crate::report::{Sample, Series};

/// Neighbouring turns are alike, so they are summed into this many samples, which are much less so.
const SAMPLES: usize = 10;

/// Rounds at the start that do not count.
const WARM_UP_ROUNDS: usize = 2;

pub trait Contender {
    fn name(&self) -> String;

    fn processes(&self) -> Vec<Pid>;
}

impl<C: Contender + ?Sized> Contender for Box<C> {
    fn name(&self) -> String {
        (**self).name()
    }

    fn processes(&self) -> Vec<Pid> {
        (**self).processes()
    }
}

/// When to stop starting work. What was started is always finished, and counts.
#[derive(Clone, Copy)]
pub enum Until {
    Deadline(Instant),
    Count(u64),
}

impl Until {
    pub fn after(duration: Duration) -> Self {
        Self::Deadline(Instant::now() + duration)
    }

    /// How much more may be started now, after `started`.
    pub fn allowance(self, started: u64) -> u64 {
        match self {
            // A contender that is held up still does something in its turn.
            Self::Deadline(deadline) if started == 0 || Instant::now() < deadline => u64::MAX,
            Self::Deadline(_) => 0,
            Self::Count(count) => count.saturating_sub(started),
        }
    }
}

/// Gives each contender a turn in each round, and returns what each one's turns gave.
pub fn alternate<C: Contender, T>(
    bench: &Bench,
    contenders: &mut [C],
    usual_rounds: u64,
    mut turn: impl FnMut(&mut C) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let stopped = Stopped::all(contenders.iter().map(C::processes).collect())?;
    let mut results: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    let mut order: Vec<_> = (0..contenders.len()).collect();
    let mut rng = fastrand::Rng::with_seed(4);
    for round in 0..WARM_UP_ROUNDS + bench.rounds(usual_rounds) {
        // Nobody always follows the same neighbour, whose writes the disk may still be digesting.
        rng.shuffle(&mut order);
        for &index in &order {
            let contender = &mut contenders[index];
            let result = stopped.except(index, || turn(contender));
            let result = result.with_context(|| contender.name())?;
            if round >= WARM_UP_ROUNDS {
                results[index].push(result);
            }
        }
    }
    Ok(results)
}

/// As [`alternate`], for turns that each give an amount of work per its seconds.
pub fn race<C: Contender>(
    bench: &Bench,
    contenders: &mut [C],
    usual_rounds: u64,
    turn: impl FnMut(&mut C) -> Result<Sample>,
) -> Result<Vec<Series>> {
    bench.settle()?;
    let turns = alternate(bench, contenders, usual_rounds, turn)?;
    let rates = contenders.iter().zip(turns).map(|(contender, turns)| {
        let samples = stretches(&turns, SAMPLES).map(|turns| turns.iter().copied().sum());
        Series::new(contender.name(), samples)
    });
    Ok(rates.collect())
}

/// Splits `turns` into `count` runs of neighbours, or fewer if there are too few.
pub fn stretches<T>(turns: &[T], count: usize) -> impl Iterator<Item = &[T]> {
    let count = count.min(turns.len());
    (0..count).map(move |at| &turns[at * turns.len() / count..(at + 1) * turns.len() / count])
}

/// The processes of each contender, which run again when this is dropped.
struct Stopped(Vec<Vec<Pid>>);

impl Stopped {
    fn all(processes: Vec<Vec<Pid>>) -> Result<Self> {
        let stopped = Self(processes);
        stop(&stopped.0.concat())?;
        Ok(stopped)
    }

    fn except<T>(&self, contender: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        signal(&self.0[contender], Signal::CONT)?;
        let result = work()?;
        stop(&self.0[contender])?;
        Ok(result)
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        let _ = signal(&self.0.concat(), Signal::CONT);
    }
}

/// Returns once every thread has stopped, and so has left any system call that waits for the disk.
fn stop(processes: &[Pid]) -> Result<()> {
    signal(processes, Signal::STOP)?;
    // One that has exited is left for its owner to collect, so its id cannot pass to another.
    let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    Ok(processes.iter().try_for_each(|&pid| waitid(WaitId::Pid(pid), options).map(drop))?)
}

fn signal(processes: &[Pid], signal: Signal) -> Result<()> {
    Ok(processes.iter().try_for_each(|&pid| kill_process(pid, signal))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stretches_hold_every_turn_once() {
        let split = |count| stretches(&[1, 2, 3, 4, 5], count).collect::<Vec<_>>();
        assert_eq!(split(2), [&[1, 2][..], &[3, 4, 5]]);
        assert_eq!(split(9), [[1], [2], [3], [4], [5]]);
    }
}
