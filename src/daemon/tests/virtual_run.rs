//! A monitor with the default wait, fed timed records in virtual time.

use std::time::Duration;

use aftermatch_core::{Action, Segment, Time};
use aftermatch_engine::EventTracker;
use aftermatch_engine::testing::LIVE;
use aftermatch_engine::testing::rig::{self, Log, Rig, at};

use crate::channel_selection::ChannelSelection;
use crate::config::Settings;
use crate::daemon::monitor::Monitor;
use crate::daemon::progress::ProgressTracker;
use crate::daemon::status::{LogLine, UsableStations};

/// A record, after the second in which it arrives.
pub type Timed = (f64, Segment);

pub struct Run {
    pub monitor: Monitor,
    pub progress_tracker: ProgressTracker<Segment>,
    pub log: Log,
    /// The second in which each event was first published.
    pub created_s: Vec<f64>,
    /// The network's time in each second in which it was known.
    pub network: Vec<(f64, Time)>,
    pub position: Option<Time>,
    /// The records that the archive would have been given.
    pub archived: Vec<Segment>,
    /// The seconds in which too few stations were usable.
    pub unready_s: Vec<f64>,
}

/// Records of `length_s`, each arriving as it ends.
pub fn punctual(data: &[Segment], length_s: f64) -> Vec<Timed> {
    let timed = |record: Segment| (record.end().seconds_since(at(0.0)), record);
    rig::packets(data, length_s)
        .into_iter()
        .map(timed)
        .collect()
}

impl Run {
    /// Takes a turn each second until `until_s`.
    pub fn new(rig: &Rig, mut records: Vec<Timed>, until_s: u32) -> Self {
        let settings = Settings::default();
        let engine = rig.engine(LIVE);
        let setup = engine.setup();
        let selection = ChannelSelection::new(&settings, &setup.network, &setup.channel_index);
        let mut tracker = EventTracker::new(&setup.config);
        let mut usable_stations = UsableStations::default();
        let mut run = Self {
            monitor: Monitor::new(engine, &settings, None),
            progress_tracker: ProgressTracker::new(selection, settings.source.max_wait_s, None),
            log: Log::default(),
            created_s: Vec::new(),
            network: Vec::new(),
            position: None,
            archived: Vec::new(),
            unready_s: Vec::new(),
        };
        for second in (0..=until_s).map(f64::from) {
            let now = Duration::from_secs_f64(second);
            let due = records.extract_if(.., |(due_s, _)| *due_s <= second);
            let mut passed: Vec<_> = due
                .flat_map(|(_, it)| run.progress_tracker.handle_record(it, now))
                .collect();
            let (released, state) = run.progress_tracker.poll(now);
            passed.extend(released);
            for record in passed {
                run.monitor.handle_record(record.clone(), now);
                run.archived.push(record);
            }
            if let Some(state) = state {
                if run.monitor.has_passed(state.progress) {
                    run.monitor = run.monitor.afresh(&settings);
                    tracker = EventTracker::new(&run.monitor.engine().setup().config);
                }
                run.network.push((second, state.progress.network));
                run.monitor
                    .handle_progress(state.progress, state.is_stalled.then(Vec::new));
            }
            // The calendar is years later, as in a replay, so it shows no date to be wrong.
            while let Some(commit) = run.monitor.poll(at(1e8)) {
                run.position = commit.position.or(run.position);
                let Ok((changes, _)) = tracker.record(commit.report, &run.log);
                let created = changes.iter().filter(|it| it.action == Action::Create);
                run.created_s.extend(created.map(|_| second));
                run.log.0.extend(changes);
            }
            let problem = usable_stations.problem(&run.monitor.engine().health(), &settings, now);
            run.unready_s.extend(problem.map(|_| second));
        }
        run
    }

    pub fn logged(&mut self) -> Vec<String> {
        let lines = self.progress_tracker.take_log().into_iter();
        lines
            .map(|(LogLine::Info(line) | LogLine::Warning(line))| line)
            .collect()
    }
}
