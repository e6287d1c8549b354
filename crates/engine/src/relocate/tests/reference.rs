use std::collections::HashMap;
use std::fs::read_to_string;

use super::{Survey, path};
use crate::signal::median;

#[test]
#[ignore = "needs the reference data"]
fn the_californian_pairs_close_up_although_their_depths_differed_by_kilometres() {
    let placed: Vec<_> = (Survey::ncsn().relocate().into_iter().map(Result::unwrap)).collect();
    for (number, pair) in placed.chunks(2).enumerate() {
        let km = pair[0].position.offset_to(&pair[1].position).norm();
        println!("{:.0} m apart, {:?}", km * 1000.0, pair[1].uncertainty);
        assert!(km < 0.06, "{km} km");
        assert_eq!([pair[0].group, pair[1].group], [2 * number; 2]);
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_californian_s_minus_p_differences_are_the_published_ones() {
    let survey = Survey::ncsn();
    let (relocator, events) = (survey.relocator(), survey.excerpts());
    let event =
        |id: &str| &events[(survey.recordings.iter().position(|r| r.event.id == id)).unwrap()];
    let table = read_to_string(path("ncsn-repeaters", "reference_pairs.csv")).unwrap();
    let errors = table.lines().skip(1).map(|line| {
        let cells: Vec<_> = line.split(',').collect();
        let ours = relocator.s_minus_p(event(cells[0]), event(cells[1]));
        let ours = (ours.iter()).find(|d| relocator.excerpter.station(d.path).code == cells[3]);
        ours.map_or(f64::INFINITY, |d| {
            (d.seconds - cells[5].parse::<f64>().unwrap()).abs()
        })
    });
    let errors: Vec<f64> = errors.collect();
    let timed = errors.iter().filter(|error| error.is_finite()).count();
    let error_s = median(errors).unwrap();
    println!("median {:.2} ms, {timed} of 24 timed", error_s * 1000.0);
    assert!(error_s < 0.0015);
}

#[test]
#[ignore = "needs the reference data"]
fn the_utah_differential_times_are_the_published_ones() {
    let mut survey = Survey::default();
    (survey.templates.p_window_s, survey.templates.s_window_s) = ([-0.1, 0.9], [-0.1, 1.9]);
    let survey = survey.read("utah-swarm", "stations.csv", [1.5, 10.0]);
    let relocator = survey.relocator();
    let mut ours = HashMap::new();
    for (pair, delays) in relocator.differential_times(&survey.excerpts()) {
        let [a, b] = pair.map(|event| &survey.recordings[event].event.id);
        for delay in delays {
            let station = &relocator.excerpter.station(delay.path).code;
            let key = format!("{a} {b} {station} {}", delay.path.phase);
            ours.insert(key, -delay.seconds);
        }
    }
    let (mut pair, mut errors) = (String::new(), Vec::new());
    let published = read_to_string(path("utah-swarm", "reference_dt.cc")).unwrap();
    for line in published.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["#", a, b, _] => pair = format!("{a} {b}"),
            [station, seconds, cc, phase] if cc.parse::<f64>().unwrap() >= 0.9 => {
                let ours = ours.get(&format!("{pair} {station} {phase}"));
                let error = |ours: &f64| (ours - seconds.parse::<f64>().unwrap()).abs();
                errors.push(ours.map_or(f64::INFINITY, error));
            }
            _ => {}
        }
    }
    let count = |limit_s| errors.iter().filter(|&&error| error < limit_s).count();
    let (all, timed, close) = (errors.len(), count(f64::INFINITY), count(0.003));
    let error_s = median(errors).unwrap();
    println!("median {error_s:.5} s; of {all}, {timed} timed and {close} within 3 ms");
    assert!(error_s < 0.002 && timed * 10 > all * 9);
}
