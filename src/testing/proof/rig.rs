//! An engine on a simulated disk, held to its promises through faults and restarts.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::model::Model;
use super::step::{Attempt, Step};
use super::subject::Subject;
use super::{Verdict, promise};
use crate::error::{Error, ErrorKind};
use crate::log::format::batch::BATCH_HEADER_BYTES;
use crate::log::format::metadata::{METADATA_NAMES, Owner};
use crate::log::format::names::SEGMENT;
use crate::log::open::survey::Survey;
use crate::log::{Options, SyncMode};
use crate::snapshot::CountPolicy;
use crate::snapshot::format::SNAPSHOT;
use crate::store::StoreOptions;
use crate::store::engine::Engine;
use crate::testing::disk::{Fault, SimDisk, Site};
use crate::units::Term;

/// A sync in the source, as one kind of step reaches it. A helper's sync has several of these.
pub(crate) type SyncUse = (Site, String);

/// A store on its own, with segments and snapshots so small that a few entries fill them.
pub(crate) fn lone(sync: SyncMode) -> StoreOptions {
    let log = Options { threads: false, ..Options::default() }.sync(sync).max_segment_bytes(600);
    StoreOptions::default().log(log).snapshot_policy(CountPolicy::new(5)).retain_entries(6)
}

/// A member of a cluster. It applies only when told to, so its suffix can be truncated.
pub(crate) fn member(sync: SyncMode) -> StoreOptions {
    let mut options = lone(sync);
    options.log.owner = Owner::listed("a".into(), vec!["a".into(), "b".into()]);
    options
}

pub(crate) struct Rig<S> {
    pub disk: SimDisk,
    pub options: StoreOptions,
    pub engine: Option<Engine<S>>,
    pub(super) model: Model,
    /// The other outcome of a step that failed, until a recovery shows which it had.
    undone: Option<Model>,
    /// Whether a fault may have struck, which alone excuses an error.
    faulty: bool,
    entries: Rng,
    crashes: Rng,
    term: Term,
    pub skipped_sync: Option<SyncUse>,
    pub syncs: BTreeSet<SyncUse>,
}

impl<S: Subject> Rig<S> {
    pub fn new(options: StoreOptions, seed: u64) -> Self {
        Self {
            disk: SimDisk::new(seed),
            options,
            engine: None,
            model: Model::default(),
            undone: None,
            faulty: false,
            entries: Rng::with_seed(seed),
            crashes: Rng::with_seed(!seed),
            term: Term(0),
            skipped_sync: None,
            syncs: BTreeSet::new(),
        }
    }

    /// A copy, as a kill at this moment would leave it, with a future of its own.
    pub fn fork(&mut self) -> Self {
        let seed = self.crashes.u64(..);
        Self {
            disk: self.disk.fork(seed),
            model: self.model.clone(),
            undone: self.undone.clone(),
            term: self.term,
            skipped_sync: self.skipped_sync.clone(),
            ..Self::new(self.options.clone(), seed)
        }
    }

    /// Changes how crashes turn out from here on, but not which entries are made up.
    pub fn reseed_crashes(&mut self, seed: u64) {
        self.crashes.seed(seed);
        self.disk.reseed(self.crashes.u64(..));
    }

    /// A number below `count`.
    pub fn pick(&mut self, count: usize) -> usize {
        self.crashes.usize(..count)
    }

    /// Whether a start would now find stale bytes after the newest segment's batches.
    pub fn has_stale_tail(&self) -> bool {
        let disk = self.disk.fork(0);
        disk.call_off();
        let Ok(Some(survey)) = Survey::take(&disk.dir()) else { return false };
        let newest = survey.view.newest();
        let after_marker = newest.size.0 as usize + BATCH_HEADER_BYTES;
        newest.header.is_reused
            && disk.files()[&newest.header.name()].iter().skip(after_marker).any(|&byte| byte != 0)
    }

    pub fn lose_a_metadata_copy(&mut self) {
        let name = METADATA_NAMES[self.pick(2)];
        self.disk.delete(name);
    }

    pub fn kill(&mut self) {
        self.disk.kill();
        self.engine = None;
    }

    pub fn lose_power(&mut self) {
        self.disk.lose_power();
        self.engine = None;
        for model in std::iter::once(&mut self.model).chain(&mut self.undone) {
            model.acknowledged = model.durable;
        }
    }

    /// Performs `steps`, none of which may fail.
    pub fn run(&mut self, steps: &[Step]) -> Verdict {
        steps.iter().try_for_each(|&step| self.step(step).map_err(|why| format!("{step:?}: {why}")))
    }

    /// Performs `steps`, with `fault` striking after `calls`. Returns whether they got that far.
    pub fn run_into(&mut self, steps: &[Step], fault: Fault, calls: u64) -> Verdict<bool> {
        let was_broken = self
            .engine
            .as_ref()
            .is_some_and(|engine| engine.log().is_broken() || engine.log().dir().sync_has_failed());
        self.disk.plan(fault, calls);
        self.faulty = true;
        self.run(steps)?;
        self.faulty = false;
        let struck = !self.disk.call_off();
        let is_broken = self.engine.as_ref().is_some_and(|engine| engine.log().is_broken());
        promise!(
            fault != Fault::NoDescriptors || !is_broken || was_broken,
            "a lack of descriptors broke the log"
        );
        match fault {
            Fault::Kill if struck => self.kill(),
            Fault::PowerLoss if struck => self.lose_power(),
            _ => {}
        }
        Ok(struck)
    }

    /// After a fault: what is committed can be read, and writes work unless a sync has failed.
    pub fn carry_on(&mut self) -> Verdict {
        self.disk.make_room();
        let Some(engine) = &self.engine else { return Ok(()) };
        let compare =
            |model: &Model| model.compare_entries(engine.log()).map_err(|it| it.to_string())?;
        compare(&self.model).or_else(|why| self.undone.as_ref().map_or(Err(why), compare))?;
        // After a failed sync of the directory, the log works until it next needs one.
        self.faulty = engine.log().is_broken() || engine.log().dir().sync_has_failed();
        self.run(&[Step::Append(1)])?;
        self.faulty = false;
        Ok(())
    }

    fn step(&mut self, step: Step) -> Verdict {
        let skipped = self.skipped_sync.as_ref().filter(|(_, name)| *name == step.name());
        self.disk.skip_syncs(skipped.map(|(site, _)| *site));
        let verdict = match &self.engine {
            None if step == Step::Open => self.open(),
            None => Ok(()),
            Some(engine) if engine.log().is_broken() => self.refuse(step),
            Some(_) => self.perform(step),
        };
        self.syncs.extend(self.disk.take_sync_sites().into_iter().map(|site| (site, step.name())));
        if step == Step::Close {
            self.engine = None;
        }
        verdict
    }

    fn perform(&mut self, step: Step) -> Verdict {
        let engine = self.engine.as_ref().expect("the store is open");
        let (log, mut before) = (engine.log(), self.model.clone());
        let (model, rng, term) = (&mut self.model, &mut self.entries, &mut self.term);
        let result = Attempt { disk: &self.disk, engine, model, rng, term }.perform(step);
        // Whatever the log claims, callers act on.
        for model in [&mut self.model, &mut before] {
            model.promise(log.committed().0, log.durable().0);
        }
        let is_live = |model: &Model| {
            log.first_offset().0 == model.first && log.end() == model.boundary(model.end())
        };
        let Err(error) = result else {
            promise!(is_live(&self.model), "it left {log:?}");
            return Ok(());
        };
        self.excuse(error)?;
        if matches!(step, Step::Compact(_) | Step::Recycle(_))
            && log.first_offset().0 < self.model.first
        {
            // On a full disk, a compaction first goes as far as a snapshot that exists.
            before.start_at(log.first_offset().0);
        }
        if log.is_broken() {
            self.undone = Some(before);
        } else if step == Step::Vote || !is_live(&self.model) {
            promise!(is_live(&before), "it failed, and left {log:?}");
            self.model = before;
        }
        if matches!(step, Step::InstallKeeping(_) | Step::InstallDiscarding(_)) {
            // The state may be behind the log's new start. A member cannot go on like that.
            self.kill();
        }
        Ok(())
    }

    /// A log whose sync has failed acknowledges nothing more.
    fn refuse(&mut self, step: Step) -> Verdict {
        let engine = self.engine.as_ref().expect("the store is open");
        if matches!(step, Step::Append(_) | Step::Submit(_) | Step::Vote) {
            let (model, rng, term) = (&mut self.model.clone(), &mut self.entries, &mut self.term);
            let result = Attempt { disk: &self.disk, engine, model, rng, term }.perform(step);
            let is_refused =
                matches!(result, Err(Error::Refused { kind: ErrorKind::SyncFailed, .. }));
            promise!(is_refused, "a broken log gave {result:?}");
        }
        Ok(())
    }

    fn open(&mut self) -> Verdict {
        let engine = match Engine::open(self.disk.dir(), self.options.clone()) {
            Ok(engine) => engine,
            Err(error) => return self.excuse(error),
        };
        let mut objections = Vec::new();
        for mut model in std::iter::once(self.model.clone()).chain(self.undone.clone()) {
            match model.allows(&engine) {
                Err(error) => return self.excuse(error),
                Ok(Err(objection)) => objections.push(objection),
                Ok(Ok(())) => {
                    // What has been read once must never disappear.
                    model.end_at(engine.log().next_offset().0);
                    let tidy = if self.faulty { Ok(()) } else { expect_tidy(&self.disk, &engine) };
                    (self.model, self.undone, self.engine) = (model, None, Some(engine));
                    return tidy;
                }
            }
        }
        Err(objections.join("; or else "))
    }

    /// No crash and no failed call ever passes for damage.
    fn excuse(&self, error: Error) -> Verdict {
        let of_the_disk =
            matches!(error, Error::Io { .. } | Error::Refused { .. } | Error::Uncertain { .. });
        if self.faulty && of_the_disk { Ok(()) } else { Err(error.to_string()) }
    }
}

/// Recovery finishes each deletion, and leaves no temporary file, unless a crash garbled its first bytes.
fn expect_tidy<S: Subject>(disk: &SimDisk, engine: &Engine<S>) -> Verdict {
    let mut names = engine.log().dir().list().map_err(|error| error.to_string())?;
    // A file whose magic a power loss has garbled cannot be told from somebody else's, and must be kept.
    let is_garbled = |name: &str, bytes: &[u8]| {
        let magic = if name.contains(".snap") { b"walnodeS" } else { b"walnodeL" };
        bytes.iter().zip(magic).any(|(&found, &expected)| found != 0 && found != expected)
    };
    let files = disk.files();
    names.retain(|name| !is_garbled(name, &files[name]));
    let segments: Vec<_> = engine.log().segments().iter().map(|segment| segment.first()).collect();
    let tidy = SEGMENT.among(&names) == segments
        && SNAPSHOT.among(&names).iter().all(|&offset| offset >= engine.log().first_offset())
        && !names.iter().any(|name| name.ends_with(".tmp") || name.ends_with(".incoming"));
    promise!(tidy, "{:?} left {names:?}", engine.log());
    Ok(())
}
