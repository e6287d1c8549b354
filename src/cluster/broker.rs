//! Connects to NATS, creates the streams, and publishes messages until the broker confirms them.

use std::fmt::Display;
use std::time::Duration;

use aftermatch_net::retry_delay;
use anyhow::{Context as _, Result, anyhow};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, LastRawMessageErrorKind};
use async_nats::jetstream::{self, kv, object_store};
use async_nats::{Client, ConnectOptions, Event, connection};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::{debug, info, warn};

use crate::config::{self, ClusterSettings, NatsSettings};

/// This is part of every stream's name and subject, so that incompatible releases share no
/// messages.
const PROTOCOL: &str = "v1";
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(250);
const LONGEST_RECONNECT_DELAY: Duration = Duration::from_secs(2);
/// Within this time the broker stores a message once, however often it is sent.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);
/// Candidates take far less room than records.
const FINDINGS_SHARE: f64 = 0.25;

#[derive(Clone)]
pub struct Broker {
    client: Client,
    pub(super) jetstream: jetstream::Context,
    name: String,
    servers: String,
}

#[derive(Clone, Copy)]
pub(super) enum Topic {
    Records,
    Findings,
}

/// A message, and the id by which a second copy is recognised.
pub(super) struct Outgoing {
    pub subject: String,
    pub id: String,
    pub payload: Vec<u8>,
}

impl Broker {
    /// Fails if no server answers now. After that it reconnects for ever.
    pub async fn connect(servers: &[String], name: &str, nats: &NatsSettings) -> Result<Self> {
        let listed = servers.join(", ");
        let connected = Self::options(nats)?.name(name).connect(servers).await;
        let client =
            connected.map_err(|cause| anyhow!("cannot connect to NATS at {listed}: {cause}"))?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(REPLY_TIMEOUT);
        Ok(Self {
            client,
            jetstream,
            name: name.to_owned(),
            servers: listed,
        })
    }

    /// Reads the secrets and files that the settings name.
    pub fn options(nats: &NatsSettings) -> Result<ConnectOptions, config::Error> {
        let mut options = ConnectOptions::new()
            .reconnect_delay_callback(reconnect_delay)
            .ping_interval(Duration::from_secs(10))
            .event_callback(|event| async move {
                match event {
                    Event::Connected => info!("connected to NATS"),
                    Event::Disconnected => warn!("the connection to NATS is lost; will try again"),
                    other => debug!("NATS: {other}"),
                }
            });
        if let Some((user, password)) = nats.user.clone().zip(nats.password.as_ref()) {
            options = options.user_and_password(
                user,
                password
                    .reveal("nats.password")
                    .map_err(|cause| config::Error(cause.to_string()))?,
            );
        }
        if let Some(token) = &nats.token {
            options = options.token(
                token
                    .reveal("nats.token")
                    .map_err(|cause| config::Error(cause.to_string()))?,
            );
        }
        let refusal = |key: &str, file: &std::path::Path, cause| {
            config::Error(format!("nats.{key}: {}: {cause}", file.display()))
        };
        if let Some(file) = &nats.credentials_file {
            let read = std::fs::read_to_string(file).and_then(|text| options.credentials(&text));
            options = read.map_err(|cause| refusal("credentials_file", file, cause))?;
        }
        for (key, file) in [
            ("ca_file", &nats.ca_file),
            ("cert_file", &nats.cert_file),
            ("key_file", &nats.key_file),
        ] {
            if let Some(file) = file {
                std::fs::File::open(file).map_err(|cause| refusal(key, file, cause))?;
                options = options.require_tls(true);
            }
        }
        if let Some(file) = nats.ca_file.clone() {
            options = options.add_root_certificates(file);
        }
        if let Some((cert, key)) = nats.cert_file.clone().zip(nats.key_file.clone()) {
            options = options.add_client_certificate(cert, key);
        }
        Ok(options)
    }

    /// Connects, and makes the cluster's streams if they are missing. With `is_owner`, their limits
    /// are brought in line with the settings.
    pub async fn join(
        cluster: &ClusterSettings,
        nats: &NatsSettings,
        is_owner: bool,
    ) -> Result<Self> {
        let connected = Self::connect(&cluster.nats, &cluster.name, nats).await;
        let broker = connected.context("cluster.nats cannot be used")?;
        broker.provision(cluster, is_owner).await.map_err(|cause| {
            let advice = "it must run with JetStream (-js), and have room for cluster.max_gb";
            anyhow!(
                "cannot make the streams on {}: {cause}; {advice}",
                broker.servers
            )
        })?;
        Ok(broker)
    }

    async fn provision(&self, cluster: &ClusterSettings, is_owner: bool) -> Result<()> {
        for (topic, share) in [
            (Topic::Records, 1.0 - FINDINGS_SHARE),
            (Topic::Findings, FINDINGS_SHARE),
        ] {
            let config = stream::Config {
                name: self.stream(topic),
                subjects: vec![self.subject(topic, ">")],
                max_age: Duration::from_secs_f64(cluster.keep_hours * 3600.0),
                max_bytes: (cluster.max_gb * share * 1e9) as i64,
                num_replicas: cluster.replicas,
                duplicate_window: DUPLICATE_WINDOW,
                ..Default::default()
            };
            self.jetstream.get_or_create_stream(config.clone()).await?;
            if is_owner {
                self.jetstream.update_stream(config).await?;
            }
        }
        let (bucket, num_replicas) = (self.bucket(), cluster.replicas);
        if self.state().await.is_err() {
            // The client's call for this needs NATS 2.10, so the bucket's stream is created
            // directly.
            let config = stream::Config {
                name: format!("KV_{bucket}"),
                subjects: vec![format!("$KV.{bucket}.>")],
                max_messages_per_subject: 1,
                discard: stream::DiscardPolicy::New,
                allow_rollup: true,
                allow_direct: true,
                deny_delete: true,
                num_replicas,
                ..Default::default()
            };
            self.jetstream.create_stream(config).await?;
        }
        if self.objects().await.is_err() {
            let config = object_store::Config {
                bucket,
                num_replicas,
                ..Default::default()
            };
            self.jetstream.create_object_store(config).await?;
        }
        Ok(())
    }

    /// Describes the problem if the connection is down.
    pub fn problem(&self) -> Option<String> {
        let is_connected = self.client.connection_state() == connection::State::Connected;
        (!is_connected).then(|| format!("NATS at {} is not connected", self.servers))
    }

    pub(super) fn stream(&self, topic: Topic) -> String {
        format!("{}_{}", self.bucket(), topic.name())
    }

    pub(super) fn subject(&self, topic: Topic, rest: &str) -> String {
        format!("{}.{PROTOCOL}.{}.{rest}", self.name, topic.name())
    }

    fn bucket(&self) -> String {
        format!("{}_{PROTOCOL}", self.name)
    }

    pub(super) async fn state(&self) -> Result<kv::Store> {
        Ok(self.jetstream.get_key_value(self.bucket()).await?)
    }

    pub(super) async fn objects(&self) -> Result<object_store::ObjectStore> {
        Ok(self.jetstream.get_object_store(self.bucket()).await?)
    }

    /// Returns each message's number in its stream, once all are stored. A message that had to be
    /// sent again may come after later ones.
    pub(super) async fn send(&self, messages: &[Outgoing]) -> Vec<u64> {
        let attempt = || async {
            let mut acknowledgements = Vec::new();
            for Outgoing {
                subject,
                id,
                payload,
            } in messages
            {
                let message = PublishMessage::build()
                    .message_id(id)
                    .payload(payload.clone().into());
                acknowledgements.push(
                    self.jetstream
                        .send_publish(subject.clone(), message)
                        .await?,
                );
            }
            let mut numbers = Vec::new();
            for acknowledgement in acknowledgements {
                numbers.push(acknowledgement.await?.sequence);
            }
            Ok(numbers)
        };
        retry_until_ok("publish to NATS", attempt).await
    }

    /// The newest message on a subject.
    pub(super) async fn last(&self, stream: &str, subject: &str) -> Result<Option<Vec<u8>>> {
        let stream = self.jetstream.get_stream_no_info(stream).await?;
        match stream.get_last_raw_message_by_subject(subject).await {
            Ok(message) => Ok(Some(message.payload.into())),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Topic {
    fn name(self) -> &'static str {
        match self {
            Self::Records => "records",
            Self::Findings => "findings",
        }
    }
}

/// The wait before a connection attempt, counted from 1. The first attempt is made at once.
fn reconnect_delay(attempt: usize) -> Duration {
    match u32::try_from(attempt.saturating_sub(1)).unwrap_or(u32::MAX) {
        0 => Duration::ZERO,
        failures => retry_delay(failures, RETRY, LONGEST_RECONNECT_DELAY),
    }
}

/// Tries until it succeeds, and logs each new cause of failure.
pub async fn retry_until_ok<T, F: Future<Output = Result<T>>>(
    what: impl Display,
    mut attempt: impl FnMut() -> F,
) -> T {
    let mut last = String::new();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) if error.to_string() == last => {}
            Err(error) => {
                warn!("cannot {what}: {error}; will try again");
                last = error.to_string();
            }
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// MessagePack, with field names.
pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(message).expect("the messages have only types that MessagePack holds")
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).context("a message on NATS is not one of this program's")
}

/// A short hash that identifies content. It does not protect against forgery.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    let hash = ring::digest::digest(&ring::digest::SHA256, bytes);
    (hash.as_ref().iter().take(8)).fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}
