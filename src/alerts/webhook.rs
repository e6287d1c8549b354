//! Sends one alert to a webhook. Error messages never include the URL, which may be a secret.

use std::time::Duration;

use aftermatch_core::{SettingError, Time};
use aftermatch_net::{http_agent, retry_after};
use ring::hmac;
use serde_json::json;
use ureq::Agent;
use ureq::http::{StatusCode, Uri};

use super::settings::{Format, WebhookSettings};
use crate::store::outbox::Alert;

const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Webhook {
    pub name: String,
    url: Uri,
    key: Option<hmac::Key>,
    format: Format,
    agent: Agent,
}

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct DeliveryError {
    cause: String,
    /// The receiver rejected this alert's content, and might accept the next alert.
    pub is_content_rejected: bool,
    pub retry_after: Option<Duration>,
}

impl Webhook {
    pub fn new(name: &str, settings: &WebhookSettings) -> Result<Self, SettingError> {
        let key = |key| format!("alerts.webhooks.{name}.{key}");
        let url = settings.url.reveal(&key("url"))?.parse().ok();
        let url = url.filter(|url: &Uri| matches!(url.scheme_str(), Some("http" | "https")));
        let secret = settings.secret.as_ref().map(|it| it.reveal(&key("secret")));
        Ok(Self {
            name: name.to_owned(),
            url: url.ok_or_else(|| {
                SettingError::invalid(
                    key("url"),
                    "is not an address that begins with https:// or http://",
                )
            })?,
            key: (secret.transpose()?).map(|it| hmac::Key::new(hmac::HMAC_SHA256, it.as_bytes())),
            format: settings.format,
            agent: http_agent(TIMEOUT),
        })
    }

    pub fn send(&self, alert: &Alert) -> Result<(), DeliveryError> {
        let body = match self.format {
            Format::Json => json!(alert),
            Format::Slack => json!({"text": slack_text(alert)}),
        }
        .to_string();
        // Redirects are not followed: the request would become a GET, and its success would mark an
        // undelivered alert as delivered.
        let request = self.agent.post(&self.url).config().max_redirects(0).build();
        let mut request =
            (request.content_type("application/json")).header("Aftermatch-Id", &alert.id);
        if let Some(key) = &self.key {
            // The time is signed too, so that a receiver can refuse a recorded request.
            let seconds = Time::now().millis() / 1000;
            let tag = hmac::sign(key, format!("{seconds}.{body}").as_bytes());
            let hex: String = tag.as_ref().iter().map(|it| format!("{it:02x}")).collect();
            request = request.header("Aftermatch-Signature", format!("t={seconds},v1={hex}"));
        }
        let reply = request.send(&body).map_err(|error| DeliveryError {
            cause: match error {
                ureq::Error::BadUri(_) => "its address is not valid".to_owned(),
                error => error.to_string(),
            },
            is_content_rejected: false,
            retry_after: None,
        })?;
        let status = reply.status();
        if status.is_success() {
            return Ok(());
        }

        Err(DeliveryError {
            cause: format!("it answered {status}"),
            is_content_rejected: matches!(
                status,
                StatusCode::BAD_REQUEST
                    | StatusCode::PAYLOAD_TOO_LARGE
                    | StatusCode::UNPROCESSABLE_ENTITY
            ),
            retry_after: retry_after(reply.headers()),
        })
    }
}

/// Slack reads `<...>` as a link or a mention, and understands escapes only for `&`, `<` and `>`.
fn slack_text(alert: &Alert) -> String {
    let escaped = |text: &str| quick_xml::escape::partial_escape(text).into_owned();
    let text = escaped(&format!("[{} {}] {}", alert.author, alert.rule, alert.text));
    match &alert.url {
        Some(url) => format!("{text} <{}|Open>", escaped(url)),
        None => text,
    }
}
