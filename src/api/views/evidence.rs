//! The evidence for an event: its waveforms, its stack and its location surface.

use std::sync::Arc;

use aftermatch_core::{Event, Method, Phase, Recording, Segment, Status};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::Shared;
use crate::api::request::{Parameters, Refusal};
use crate::store::Store;

/// Computes an event's evidence. It may take a second, and is called on a blocking thread.
pub trait Examiner: Send + Sync {
    /// The error tells a reader why there is nothing to show.
    fn examine(
        &self,
        event: &Event,
        samples: &[Segment],
        template: &Recording,
    ) -> Result<Evidence, &'static str>;

    /// The waveforms and picks of an event that no template matched.
    fn show_onsets(&self, event: &Event, samples: &[Segment]) -> Result<Evidence, &'static str>;
}

/// Times and places count from the event's origin as it was detected, before any relocation.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = DashboardEvidence)]
pub struct Evidence {
    pub rate_hz: f64,
    /// The nearest first.
    pub channels: Vec<Channel>,
    /// Mean CC against the shift of the origin time. Both are null without a template.
    pub stack: Option<Trace>,
    pub surface: Option<Surface>,
}

/// Filtered samples, scaled to a peak of 1 within the windows.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = DashboardChannel)]
pub struct Channel {
    pub id: String,
    pub distance_km: f64,
    pub data: Trace,
    pub windows: Vec<Match>,
}

/// A template's window at its pick, scaled to the RMS of the data under it. Without a template
/// it has no samples.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = DashboardMatch)]
pub struct Match {
    pub phase: Phase,
    pub pick_s: f64,
    pub cc: f64,
    pub template: Trace,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = DashboardTrace)]
pub struct Trace {
    pub start_s: f64,
    /// Masked samples are null.
    #[schema(value_type = Vec<Option<f32>>)]
    pub samples: Vec<f32>,
}

/// The stack's greatest mean CC on two square planes, each with the event at its middle node.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = DashboardSurface)]
pub struct Surface {
    pub step_km: f64,
    /// Rows from south to north, each from west to east.
    pub map: Vec<Vec<f32>>,
    /// Rows from the top down, each from west to east.
    pub section: Vec<Vec<f32>>,
    /// The template's place: east, north and down.
    pub template_km: [f64; 3],
}

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardFinding)]
#[serde(rename_all = "lowercase")]
enum Finding {
    Evidence(Evidence),
    /// Why there is none.
    Absent(&'static str),
}

/// An event's waveforms, stack and location surface, for the dashboard.
#[utoipa::path(get, path = "/api/v1/dashboard/events/{name}/evidence", tag = "dashboard",
    params(("name" = String, Path, description = "The event's id, or its catalogue id")),
    responses((status = OK, description = "Shaped for the page", body = Finding)))]
pub(super) async fn dashboard_evidence(
    State(shared): State<Arc<Shared>>,
    name: Result<Path<String>, PathRejection>,
    parameters: Parameters,
) -> Result<Response, Refusal> {
    parameters.finish()?;
    let Path(name) = name.map_err(Refusal::bad_request)?;
    let permit = Arc::clone(&shared.views.evidence_permit)
        .acquire_owned()
        .await;
    let inputs = move |store: &Store| {
        let Some(event) = store.named(&name)? else {
            return Ok(None);
        };
        let samples = store.event_waveforms(&event.id)?;
        let template = store.template(&event.template)?;
        Ok(Some((event, samples, template)))
    };
    let inputs = shared.pool.read(inputs).await?;
    let task = tokio::task::spawn_blocking(move || {
        // The task owns the permit, because the work goes on even if its client disconnects.
        let _permit = permit;
        let found = examine(&shared, inputs);
        Json(found.map_or_else(Finding::Absent, Finding::Evidence)).into_response()
    });
    let stopping = |_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the server is stopping");
    task.await.map_err(stopping)
}

fn examine(
    shared: &Shared,
    inputs: Option<(Event, Vec<Segment>, Option<Recording>)>,
) -> Result<Evidence, &'static str> {
    let (event, samples, template) = inputs.ok_or("There is no such event now.")?;
    if event.status == Status::Preliminary {
        return Err("Waveforms are stored when the event becomes final, and then appear here.");
    }
    if event.method == Method::Catalog {
        return Err("This event comes from a catalogue. No template detected it.");
    }

    if samples.is_empty() {
        return Err("No waveforms are stored with this event.");
    }

    let (_, examiner) = (shared.views.network.borrow().clone())
        .ok_or("Waveforms need the stations. Set network.stations, and restart the server.")?;
    if event.method == Method::Backprojection {
        return examiner.show_onsets(&event, &samples);
    }
    let template = template.ok_or("The template that found this event is no longer stored.")?;
    examiner.examine(&event, &samples, &template)
}
