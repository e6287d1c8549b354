//! The `[cluster]` and `[nats]` tables.

use std::path::PathBuf;

use aftermatch_core::{SettingError, within};
use aftermatch_net::Secret;
use serde::{Deserialize, Serialize};

pub const MAX_SHARDS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterSettings {
    /// The NATS servers. Empty when everything runs on one machine.
    pub nats: Vec<String>,
    pub shards: Option<usize>,
    /// Distinguishes clusters that share a broker.
    pub name: String,
    /// How long final events wait for a shard that has stopped reporting.
    pub max_wait_s: f64,
    /// How long the broker keeps records and candidates. A role that is down for longer loses data.
    pub keep_hours: f64,
    pub max_gb: f64,
    pub replicas: usize,
}

/// How to log in to NATS, and where event changes are published.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NatsSettings {
    pub subject: Option<String>,
    /// The servers on which `subject` is published, in place of the cluster's.
    pub servers: Vec<String>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    pub credentials_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            nats: Vec::new(),
            shards: None,
            name: "aftermatch".into(),
            max_wait_s: 60.0,
            keep_hours: 24.0,
            max_gb: 5.0,
            replicas: 1,
        }
    }
}

impl ClusterSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        check_servers("cluster.nats", &self.nats)?;
        if !is_token(&self.name) {
            let problem = format!("is {:?}; use letters, digits, - and _", self.name);
            return Err(SettingError::invalid("cluster.name", problem));
        }
        within(
            "cluster.shards",
            self.shards.unwrap_or(1) as f64,
            1.0..=MAX_SHARDS as f64,
        )?;
        // Shards report once a second.
        within("cluster.max_wait_s", self.max_wait_s, 2.0..=86_400.0)?;
        within("cluster.keep_hours", self.keep_hours, 0.5..=87_600.0)?;
        within("cluster.max_gb", self.max_gb, 0.01..=1e6)?;
        within("cluster.replicas", self.replicas as f64, 1.0..=5.0)
    }
}

impl NatsSettings {
    pub fn validate(&self, cluster: &ClusterSettings) -> Result<(), SettingError> {
        check_servers("nats.servers", &self.servers)?;
        if let Some(subject) = &self.subject {
            if !subject.split('.').all(is_token) {
                let problem = "must be words of letters, digits, - and _, joined by dots";
                return Err(SettingError::invalid("nats.subject", problem));
            }
            if self.servers.is_empty() && cluster.nats.is_empty() {
                let problem = "needs nats.servers, or a cluster";
                return Err(SettingError::invalid("nats.subject", problem));
            }
        }
        if self.user.is_some() != self.password.is_some() {
            let problem = "and nats.password go together";
            return Err(SettingError::invalid("nats.user", problem));
        }
        if self.cert_file.is_some() != self.key_file.is_some() {
            let problem = "and nats.key_file go together";
            return Err(SettingError::invalid("nats.cert_file", problem));
        }
        Ok(())
    }
}

fn is_token(word: &str) -> bool {
    !word.is_empty()
        && word
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}

/// Addresses are logged and shown, so none may hold a password.
fn check_servers(key: &str, servers: &[String]) -> Result<(), SettingError> {
    for server in servers {
        if server.contains('@') {
            let problem = "has an address with a login in it; put that in [nats]";
            return Err(SettingError::invalid(key, problem));
        }
        if let Err(cause) = server.parse::<async_nats::ServerAddr>() {
            let problem =
                format!("has {server:?}: {cause}; write nats://host:port or tls://host:port");
            return Err(SettingError::invalid(key, problem));
        }
    }
    Ok(())
}
