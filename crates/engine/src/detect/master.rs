//! A template with the grids on which it is searched.

use aftermatch_core::Method;

use super::DetectorConfig;
use super::false_alarm::Trials;
use super::geometry::Geometry;
use crate::templates::Template;

/// What a perfect match on every window stacks to. It leaves room below `i16::MAX` for rounding.
const FULL_STACK: f32 = 32_000.0;

/// Candidates compete for room by area, so that one earthquake cannot crowd out a distant one.
const AREA_DEG: f64 = 0.2;

/// The papers' master event. It never changes, so candidates and threads share it.
#[derive(Debug)]
pub struct Master {
    pub template: Template,
    /// Real stations that must be live for it to detect.
    pub stations_needed: usize,
    /// Its square of [`AREA_DEG`].
    pub(super) area: [i32; 2],
    /// One window's perfect match, in the units of its traces.
    pub(super) unit: f32,
    grid: (Geometry, Trials),
    /// Only when the matched filter or the weak method needs it.
    point: Option<(Geometry, Trials)>,
}

impl Master {
    pub fn new(template: Template, config: &DetectorConfig) -> Self {
        let with_trials = |geometry: Geometry| {
            let trials = geometry.trials();
            (geometry, trials)
        };
        let point = || with_trials(Geometry::point(&template, &config.preprocessor));
        let gridless = config.settings.methods == [Method::MatchedFilter];
        let at = template.event.position;
        Self {
            area: [at.latitude, at.longitude].map(|degrees| (degrees / AREA_DEG).floor() as i32),
            stations_needed: config.stations_needed(&template),
            unit: FULL_STACK / template.windows().count() as f32,
            grid: match gridless {
                true => point(),
                false => with_trials(Geometry::new(&template, &config.grid, &config.preprocessor)),
            },
            point: (config.uses(Method::MatchedFilter) || config.uses(Method::Weak)).then(point),
            template,
        }
    }

    pub fn id(&self) -> &str {
        &self.template.event.id
    }

    /// The grid within which `method` may place an earthquake.
    pub fn geometry(&self, method: Method) -> &Geometry {
        match method {
            Method::Weak => &self.grid.0,
            _ => &self.searched(method).0,
        }
    }

    /// The grid over which `method` stacks.
    pub(super) fn searched(&self, method: Method) -> &(Geometry, Trials) {
        match (method, &self.point) {
            (Method::MatchedFilter | Method::Weak, Some(point)) => point,
            _ => &self.grid,
        }
    }

    /// The widest grid of any method.
    pub fn widest(&self) -> &Geometry {
        &self.grid.0
    }
}
