//! Shards and a resolving engine, in memory.

use std::sync::Arc;

use aftermatch_core::{Event, Offset};
use aftermatch_engine::testing::LIVE;
use aftermatch_engine::testing::rig::*;
use aftermatch_engine::{Engine, Progress, Step};

use super::*;
use crate::cluster::ShardPosition;

const WAIT: Duration = Duration::from_secs(60);

fn found(step: Step, ending: Vec<Candidate>, stalled_at: Option<Time>) -> ShardReport<Candidate> {
    let stalled_at = stalled_at.map(|time| (time.nanos(), true));
    ShardReport {
        settled: step.settled,
        early: step.early,
        ending,
        mark: ShardPosition {
            frontier: step.frontier,
            resume: 0,
            stalled_at,
        },
    }
}

#[test]
fn two_shards_and_a_lagging_standby_give_the_events_of_one_engine() {
    let rig = Rig::local()
        .template(Offset::new(0.6, 0.0, 0.0))
        .template(Offset::new(0.0, 0.6, 0.0));
    let quakes = [
        quake(60.0, 0.1, 1.0),
        quake(90.0, 0.6, 1.2),
        quake(91.5, 0.0, 0.8),
        quake(150.0, 0.5, 1.0),
    ];
    let data = rig.data(&quakes, 170.0);
    let whole = Arc::clone(rig.engine(LIVE).setup());
    let worker = |shard: usize, every: usize| {
        let mut setup = whole.part(|id| usize::from(id == "t1") == shard);
        setup.lead_s = whole.lead_s;
        (shard, every, Engine::searching(Arc::new(setup)))
    };
    let mut workers = [worker(0, 1), worker(1, 3), worker(1, 2)];
    let (mut catalog, mut shards) = (
        Engine::resolving(Arc::clone(&whole)),
        Shards::new(2, WAIT, 0),
    );
    let mut events: Vec<Event> = Vec::new();
    let packets = packets(&data, 5.0);
    for (turn, packets) in packets.chunk_by(|a, b| a.start == b.start).enumerate() {
        for engine in workers.iter_mut().map(|it| &mut it.2).chain([&mut catalog]) {
            packets
                .iter()
                .for_each(|it| _ = engine.handle_record(it.clone()));
            engine.handle_progress(Progress::sorted(packets[0].start));
        }
        for (shard, _, engine) in workers.iter_mut().filter(|it| turn % it.1 == 0) {
            while let Some(step) = engine.search() {
                let NewCandidates { settled, early, .. } =
                    shards.handle(*shard, found(step, Vec::new(), None), catalog.frontier());
                catalog.handle_step(Step {
                    settled,
                    early,
                    frontier: shards.frontier(),
                });
            }
        }
        events.extend(
            std::iter::from_fn(|| catalog.poll())
                .flat_map(|it| it.finals)
                .map(|it| it.event),
        );
    }
    assert!(!events.is_empty() && events.len() < quakes.len());
    for (shard, _, engine) in &workers[..2] {
        assert!(shards.ending(at(170.0)).is_none());
        let last = found(
            Step::empty(engine.frontier()),
            engine.flush_search(),
            Some(at(170.0)),
        );
        shards.handle(*shard, last, catalog.frontier());
    }
    events.extend(
        catalog
            .flush(shards.ending(at(170.0)).unwrap())
            .finals
            .into_iter()
            .map(|it| it.event),
    );
    events.sort_by_key(|event| event.time);
    assert_same(&events, &rig.scan(&data));
}

#[test]
fn a_silent_shard_is_waited_for_only_so_long_and_again_once_it_has_caught_up() {
    let mut shards = Shards::new(3, WAIT, 100);
    shards.handle_sizes(&[5, 5, 0]);
    let hear = |shards: &mut Shards, shard, frontier, resolved| {
        shards.handle(
            shard,
            found(Step::empty(frontier), Vec::new(), None),
            resolved,
        );
        (
            shards.frontier(),
            shards.problems().collect::<Vec<_>>().concat(),
        )
    };
    hear(&mut shards, 1, 1000, 0);
    shards.handle_time(WAIT);
    assert_eq!(hear(&mut shards, 0, 5000, 1000), (1000, String::new()));
    shards.handle_time(WAIT / 10);
    assert_eq!(
        hear(&mut shards, 0, 6000, 1000),
        (6000, "shard 1/3 is missing".into())
    );
    assert_eq!(
        hear(&mut shards, 1, 3000, 6000),
        (6000, "shard 1/3 is catching up".into())
    );
    assert_eq!(hear(&mut shards, 1, 5950, 6000), (5950, String::new()));
}
