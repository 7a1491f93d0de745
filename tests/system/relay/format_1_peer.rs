//! A server beside a peer that knows only the messages of the first release, which has no fragments.

use std::{collections::VecDeque, time::Duration};

use futures_util::StreamExt;
use paceline::{
    Reason,
    client::{Text, Worker},
    proto::{Payload, Registration, Task, TaskResult, payload, task_result::Outcome},
};
use prost::Message;
use redis::aio::{MultiplexedConnection, PubSubStream};

use super::{LARGE, restricted_redis, restricted_url};
use crate::{
    replicas::{Replica, with_timeout},
    support::redis::Redis,
};

const ALL_SERVERS: &str = "paceline:v1:relay:0";
const OWN_ID: u64 = 7;
const OWN_SESSION: u64 = 1;

// These are the released messages, without the fields that the tests do not use.

#[derive(Message)]
struct Frame {
    #[prost(uint64, tag = "1")]
    sender: u64,
    #[prost(message, optional, tag = "2")]
    beat: Option<()>,
    #[prost(message, optional, tag = "4")]
    segment: Option<Segment>,
}

#[derive(Message)]
struct Segment {
    #[prost(uint64, tag = "1")]
    session: u64,
    #[prost(uint64, tag = "2")]
    receiver_session: u64,
    #[prost(uint64, tag = "3")]
    offset: u64,
    #[prost(message, repeated, tag = "4")]
    notes: Vec<Note>,
    #[prost(uint64, tag = "5")]
    received: u64,
}

#[derive(Message)]
struct Note {
    #[prost(uint64, tag = "1")]
    worker: u64,
    #[prost(message, optional, tag = "2")]
    joined: Option<Registration>,
    #[prost(message, optional, tag = "5")]
    want: Option<Want>,
    #[prost(uint32, optional, tag = "6")]
    loan: Option<u32>,
    #[prost(message, optional, tag = "8")]
    task: Option<LentTask>,
    #[prost(message, optional, tag = "10")]
    answer: Option<Answer>,
}

#[derive(Message)]
struct Want {
    #[prost(string, tag = "1")]
    handler: String,
    #[prost(uint32, tag = "3")]
    slots: u32,
}

#[derive(Message)]
struct LentTask {
    #[prost(message, required, tag = "1")]
    task: Task,
}

#[derive(Message)]
struct Answer {
    #[prost(message, required, tag = "1")]
    result: TaskResult,
}

struct OldPeer {
    publisher: MultiplexedConnection,
    subscriber: PubSubStream,
    /// The id and the session of the server under test.
    server: (u64, u64),
    sent: u64,
    received: u64,
    unread: VecDeque<Note>,
}

impl OldPeer {
    async fn join(redis: &Redis) -> Self {
        let client = redis::Client::open(redis.url()).unwrap();
        let mut subscriber = client.get_async_pubsub().await.unwrap();
        let channels = [ALL_SERVERS.into(), channel_of(OWN_ID)];
        subscriber.subscribe(&channels).await.unwrap();
        let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        let publisher = client.get_multiplexed_async_connection_with_config(&config);
        let mut peer = Self {
            publisher: publisher.await.unwrap(),
            subscriber: subscriber.into_on_message(),
            server: (0, 0),
            sent: 0,
            received: 0,
            unread: VecDeque::new(),
        };
        while peer.server == (0, 0) {
            peer.read_frame().await;
        }
        peer
    }

    /// Sends a note about a worker, whose other fields `fill` sets.
    async fn send(&mut self, worker: u64, fill: impl FnOnce(&mut Note)) {
        let mut note = Note {
            worker,
            ..Note::default()
        };
        fill(&mut note);
        let segment = Segment {
            session: OWN_SESSION,
            receiver_session: self.server.1,
            offset: self.sent,
            notes: vec![note],
            received: self.received,
        };
        self.sent += 1;
        (self.publish(&channel_of(self.server.0), Some(segment))).await;
    }

    async fn next_note(&mut self) -> Note {
        while self.unread.is_empty() {
            self.read_frame().await;
        }
        self.unread.pop_front().unwrap()
    }

    /// Reads one frame, and answers the server's heartbeat with its own.
    async fn read_frame(&mut self) {
        let message = self.subscriber.next().await.unwrap();
        let frame = Frame::decode(message.get_payload_bytes()).unwrap();
        if let Some(segment) = frame.segment {
            self.server = (frame.sender, segment.session);
            let known = (self.received - segment.offset) as usize;
            let fresh = segment.notes.into_iter().skip(known);
            self.received += fresh.len() as u64;
            self.unread.extend(fresh);
        } else if frame.sender != OWN_ID {
            self.publish(ALL_SERVERS, None).await;
        }
    }

    /// Publishes a segment, or else a heartbeat.
    async fn publish(&mut self, channel: &str, segment: Option<Segment>) {
        let frame = Frame {
            sender: OWN_ID,
            beat: segment.is_none().then_some(()),
            segment,
        };
        let command = redis::Cmd::publish(channel, frame.encode_to_vec());
        command.exec_async(&mut self.publisher).await.unwrap();
    }
}

fn channel_of(server: u64) -> String {
    format!("{ALL_SERVERS}:{server:012x}")
}

fn large_payload() -> Payload {
    let kind = Some(payload::Kind::Text("x".repeat(LARGE)));
    Payload { kind }
}

async fn start() -> (Redis, Replica, OldPeer) {
    let redis = restricted_redis();
    let replica = Replica::start(&restricted_url(&format!("127.0.0.1:{}", redis.port)), &[]).await;
    let peer = with_timeout(OldPeer::join(&redis)).await;
    (redis, replica, peer)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_job_uses_an_old_peers_worker() {
    let (_redis, replica, mut peer) = start().await;
    let registration = Registration {
        handlers: vec!["echo".into()],
        slots: 1,
        ..Registration::default()
    };
    peer.send(1, |it| it.joined = Some(registration)).await;
    let lend = async {
        assert!(peer.next_note().await.want.is_some());
        peer.send(1, |it| it.loan = Some(1)).await;
        let task = peer.next_note().await.task.unwrap().task;
        let result = TaskResult {
            task_id: task.task_id,
            outcome: task.payload.map(Outcome::Value),
            adjustments: Vec::new(),
        };
        peer.send(1, |it| it.answer = Some(Answer { result })).await;
    };
    let job = replica.client.job::<Text>("echo");
    let results = job.map([Text("x".repeat(LARGE))]).gather();
    let (results, ()) = tokio::join!(with_timeout(results), with_timeout(lend));
    assert_eq!(results.into_values().unwrap()[0].0.len(), LARGE);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_old_peer_uses_a_worker() {
    let (_redis, replica, mut peer) = start().await;
    let worker = Worker::new(&replica.client).handler("echo", async |text: Text, _| Ok(text));
    tokio::spawn(worker.run());
    let worker = with_timeout(peer.next_note()).await.worker;
    let want = Want {
        handler: "echo".into(),
        slots: 1,
    };
    peer.send(0, |it| it.want = Some(want)).await;
    assert_eq!(with_timeout(peer.next_note()).await.loan, Some(1));
    let task = Task {
        task_id: 5,
        handler: "echo".into(),
        payload: Some(large_payload()),
        ..Task::default()
    };
    (peer.send(worker, |it| it.task = Some(LentTask { task }))).await;
    let result = loop {
        // The next loan may arrive before the answer, and nothing else may.
        let note = with_timeout(peer.next_note()).await;
        if note.loan.is_none() {
            break note.answer.unwrap().result;
        }
    };
    assert_eq!(result.task_id, 5);
    assert!(result.outcome == Some(Outcome::Value(large_payload())));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_old_peer_neither_sees_nor_gets_a_private_worker() {
    let (_redis, replica, mut peer) = start().await;
    let worker = Worker::new(&replica.client).handler("echo", async |text: Text, _| Ok(text));
    tokio::spawn(worker.clone().pairing_token(&[7; 16]).slots(9).run());
    assert!(with_timeout(peer.next_note()).await.joined.is_none());
    tokio::spawn(worker.run());
    let public = with_timeout(peer.next_note()).await.worker;
    let want = Want {
        handler: "echo".into(),
        slots: 9,
    };
    peer.send(0, |it| it.want = Some(want)).await;
    let note = with_timeout(peer.next_note()).await;
    assert_eq!((note.worker, note.loan), (public, Some(1)));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_private_job_does_not_use_an_old_peers_worker() {
    let (_redis, replica, mut peer) = start().await;
    let registration = Registration {
        handlers: vec!["echo".into()],
        ..Registration::default()
    };
    peer.send(1, |it| it.joined = Some(registration)).await;
    let job = replica.client.job::<u8>("echo");
    let mut public = job.map([1]);
    // The request for a slot shows that the server knows of the peer's worker.
    tokio::select! {
        note = with_timeout(peer.next_note()) => assert!(note.want.is_some()),
        result = public.next() => panic!("the job ended: {result:?}"),
    }
    let private = job.pairing_token(&[7; 16]).worker_wait(Duration::ZERO);
    tokio::select! {
        _ = peer.next_note() => panic!("the private job asked the old peer for a slot"),
        results = with_timeout(private.map([1]).gather()) => {
            assert_eq!(results.error().unwrap().reason(), Some(Reason::NoWorker));
        }
    }
}
