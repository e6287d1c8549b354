use std::cell::RefCell;

use aftermatch_core::testing::seeded;
use aftermatch_core::{Action, Change};
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::*;

const VERDICTS: [Option<Review>; 3] = [None, Some(Review::Confirmed), Some(Review::Rejected)];

fn at(seconds: i32) -> Time {
    Time::from_nanos(0).plus_seconds(seconds.into())
}

/// On a lattice, so that many lie exactly on a bound and share a time.
fn scattered(id: u32, random: &mut fastrand::Rng) -> Change {
    let event = Event {
        latitude: random.i32(-9..9).into(),
        longitude: f64::from(random.i32(-9..9) * 20),
        depth_km: random.i32(-9..9).into(),
        magnitude: (random.u32(0..20) != 0).then(|| random.i32(-9..9).into()),
        template: format!("t{}", random.u32(0..10) / 9),
        status: [Status::Final, Status::Preliminary][random.usize(0..10) / 9],
        event_type: random.bool().then(|| "collapse".to_owned()),
        picks: Vec::new(),
        ..Event::example(&format!("e{id}"), at(random.i32(-9..9)))
    };
    Change {
        action: [Action::Update, Action::Delete][random.usize(0..10) / 9],
        event,
        waveforms: Vec::new(),
    }
}

prop_compose! {
    fn searches()(
        time in prop::array::uniform2(weighted(0.2, (-9..9).prop_map(at))),
        bounds in prop::array::uniform8(weighted(0.15, (-9..9).prop_map(f64::from))),
        template in weighted(0.2, "t[012]"),
        status in weighted(0.2, select(&[Status::Final, Status::Preliminary])),
        verdict in weighted(0.2, subsequence(&VERDICTS, 1..3)),
        types in weighted(0.2, prop::collection::vec("collapse|unknown|not existing", 1..3)),
        ring in weighted(0.3, (-90.0..90.0, -180.0..180.0, 0.0..60.0, 60.0..200.0_f64)),
        order in select(&[Order::Newest, Order::Oldest, Order::Largest, Order::Smallest]),
        limit in 1..60_u32,
    ) -> Search {
        let selection = Selection {
            min_latitude: bounds[0], max_latitude: bounds[1],
            min_longitude: bounds[2].map(|x| x * 20.0), max_longitude: bounds[3].map(|x| x * 20.0),
            min_depth_km: bounds[4], max_depth_km: bounds[5],
            min_magnitude: bounds[6], max_magnitude: bounds[7],
            template, status, verdict,
        };
        let ring = ring.map(|(latitude, longitude, min, max)| {
            Ring { latitude, longitude, radii_deg: min..=max.min(180.0) }
        });
        Search { selection, from: time[0], to: time[1], types, ring, order, limit, ..Search::default() }
    }
}

fn is_selected(s: &Selection, e: &Event) -> bool {
    let within = |min: Option<f64>, x: f64, max: Option<f64>| {
        min.is_none_or(|min| min <= x) && max.is_none_or(|max| x <= max)
    };
    let west = s.min_longitude.unwrap_or(-180.0);
    let eastward = |longitude: f64| (longitude - west).rem_euclid(360.0);
    within(s.min_latitude, e.latitude, s.max_latitude)
        && eastward(e.longitude) <= eastward(s.max_longitude.unwrap_or(179.0))
        && within(s.min_depth_km, e.depth_km, s.max_depth_km)
        && within(
            s.min_magnitude,
            e.magnitude.unwrap_or(f64::NAN),
            s.max_magnitude,
        )
        && s.template.as_ref().is_none_or(|id| *id == e.template)
        && s.status.is_none_or(|status| status == e.status)
        && s.verdict
            .as_ref()
            .is_none_or(|any| any.contains(&e.verdict))
}

fn passes(s: &Search, e: &Event) -> bool {
    let in_ring = |ring: &Ring| {
        let [a, b, apart] =
            [ring.latitude, e.latitude, ring.longitude - e.longitude].map(f64::to_radians);
        let cosine = a.sin() * b.sin() + a.cos() * b.cos() * apart.cos();
        ring.radii_deg.contains(&cosine.acos().to_degrees())
    };
    let stated_type = e.stated_type().unwrap_or("unknown").to_owned();
    is_selected(&s.selection, e)
        && s.from.is_none_or(|from| from <= e.time)
        && s.to.is_none_or(|to| e.time < to)
        && s.ring.as_ref().is_none_or(in_ring)
        && s.types
            .as_ref()
            .is_none_or(|any| any.contains(&stated_type))
}

fn rank(order: Order, event: &Event) -> (f64, i64) {
    let (size, time) = (
        |sign: f64| event.magnitude.map_or(99.0, |m| sign * m),
        event.time.nanos(),
    );
    match order {
        Order::Newest => (0.0, -time),
        Order::Oldest => (0.0, time),
        Order::Largest => (size(-1.0), -time),
        Order::Smallest => (size(1.0), -time),
    }
}

fn run(index: &mut Index, store: &Store, search: &Search) -> (Vec<Event>, Option<Cursor>) {
    let page = index.search(store, search).unwrap();
    let found = store.found(&page).unwrap().into_iter();
    (found.map(|(event, _)| event).collect(), page.next)
}

#[test]
fn paging_through_any_search_of_a_changing_catalogue_gives_what_a_plain_one_does() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(&folder).unwrap();
    let state = RefCell::new((store, Index::default(), fastrand::Rng::with_seed(1)));
    proptest!(seeded(150), |(mut search in searches())| {
        let (store, index, random) = &mut *state.borrow_mut();
        let changes: Vec<_> = (0..12).map(|_| scattered(random.u32(0..150), random)).collect();
        store.commit(&changes, None).unwrap();
        store.set_verdict(&changes[0].event.id, VERDICTS[random.usize(0..3)]).unwrap();

        let skipping = run(index, store, &Search { skip: 7, ..search.clone() }).0;
        let mut found = Vec::new();
        loop {
            let (events, next) = run(index, store, &search);
            prop_assert!(search.cursor.is_none() || !events.is_empty());
            prop_assert!(next.is_none() || search.limit == events.len() as u32);
            found.extend(events);
            let Some(next) = next else { break };
            search.cursor = Some(next.to_string().parse().unwrap());
        }
        prop_assert!(found.is_sorted_by_key(|event| rank(search.order, event)));
        prop_assert!(found.iter().skip(7).take(search.limit as usize).eq(&skipping));
        found.sort_by_key(|event| (event.time, event.id.clone()));
        let all = store.between(Time::MIN, Time::MAX).unwrap();
        prop_assert!(found.iter().eq(all.iter().filter(|e| passes(&search, e))));
        let selection = &search.selection;
        prop_assert!(all.iter().all(|e| selection.admits(e) == is_selected(selection, e)));
    });
}
