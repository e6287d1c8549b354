//! What a cluster's roles say to each other over NATS JetStream. `docs/scaling.md` lists the
//! streams, and the roles themselves are in `daemon::roles`.
//!
//! No role keeps its read position only in memory. A role's last message, or the catalog role's
//! checkpoint, says where a restart must resume reading to rebuild its noise statistics.

mod bank_transfer;
mod bookmarks;
mod broker;
mod changes;
mod findings;
mod manifest;
mod reader;
mod records;
mod shards;

pub use bank_transfer::{BankPublisher, MasterIndex, ShardBank};
pub use bookmarks::Bookmarks;
pub use broker::{Broker, retry_until_ok};
pub use changes::publish_changes;
pub use findings::{Checkpoint, Findings, ShardPosition, ShardReport, WireCandidate};
pub use manifest::{Manifest, ManifestStore, Shard};
pub use records::{Batch, Misdated, Subscriber, Tick, publish_records};
pub use shards::{NewCandidates, Shards};
