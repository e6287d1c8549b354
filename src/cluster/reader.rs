//! Reads a stream in order from a given message, across any number of lost connections.

use std::time::Duration;

use anyhow::Result;
use async_nats::Message;
use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::consumer::pull::{Ordered, OrderedConfig};
use futures_util::StreamExt;
use tokio::time::timeout;

use super::broker::{Broker, Topic, retry_until_ok};

/// A restarted broker has lost its consumers, which the client takes half a minute to notice. Every
/// writer publishes once a second, so the consumer is recreated after this much silence.
const READ_TIMEOUT: Duration = Duration::from_millis(2500);

pub struct Reader {
    broker: Broker,
    topic: Topic,
    filter: String,
    /// The number of the last message read.
    pub reached: u64,
    consumer: Option<Ordered>,
    /// The last consumer found nothing to read when it was made, and nothing has come since.
    is_exhausted: bool,
}

impl Reader {
    /// Reads the subjects that end in `rest`, from the message after `reached`.
    pub fn new(broker: &Broker, topic: Topic, rest: &str, reached: u64) -> Self {
        Self {
            filter: broker.subject(topic, rest),
            broker: broker.clone(),
            topic,
            reached,
            consumer: None,
            is_exhausted: false,
        }
    }

    pub async fn next(&mut self) -> Message {
        loop {
            if let Some(message) = self.try_next().await {
                return message;
            }
        }
    }

    /// Returns the next message, or `None` once message `number` has been read or has expired.
    pub async fn next_until(&mut self, number: u64) -> Option<Message> {
        while self.reached < number {
            match self.try_next().await {
                None if self.is_exhausted => self.reached = number,
                None => {}
                message => return message,
            }
        }
        None
    }

    async fn try_next(&mut self) -> Option<Message> {
        if self.consumer.is_none() {
            let (broker, filter) = (&self.broker, &self.filter);
            let opened = retry_until_ok("read from NATS", || {
                open(broker, self.topic, filter, self.reached + 1)
            });
            let (consumer, pending) = opened.await;
            (self.consumer, self.is_exhausted) = (Some(consumer), pending == 0);
        }
        let received = timeout(READ_TIMEOUT, self.consumer.as_mut()?.next()).await;
        let Ok(Some(Ok(message))) = received else {
            self.consumer = None;
            return None;
        };
        let number = message.info().ok()?.stream_sequence;
        self.is_exhausted = false;
        (number > self.reached).then(|| {
            self.reached = number;
            message.message
        })
    }
}

/// Creates a consumer, and returns it with the number of messages that wait for it.
async fn open(
    broker: &Broker,
    topic: Topic,
    filter: &str,
    start_sequence: u64,
) -> Result<(Ordered, u64)> {
    let config = OrderedConfig {
        filter_subject: filter.to_owned(),
        deliver_policy: DeliverPolicy::ByStartSequence { start_sequence },
        ..Default::default()
    };
    let consumer = (broker.jetstream)
        .create_consumer_on_stream(config, broker.stream(topic))
        .await?;
    let pending = consumer.cached_info().num_pending;
    Ok((consumer.messages().await?, pending))
}
