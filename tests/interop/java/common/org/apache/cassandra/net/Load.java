package org.apache.cassandra.net;

import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.LongAdder;

import com.fasterxml.jackson.databind.JsonNode;
import org.apache.cassandra.locator.InetAddressAndPort;

/** The benchmark's closed loop: each payload is sent again as soon as its echo has been checked. */
final class Load {
    private final MessagingService service;
    private final InetAddressAndPort peer;
    private final int size, inFlight, durationMs;
    private final LongAdder replies = new LongAdder();
    private final List<Long> latencies = new ArrayList<>();
    private final CountDownLatch finished;
    private volatile boolean running = true;

    Load(MessagingService service, InetAddressAndPort peer, JsonNode load) {
        this.service = service;
        this.peer = peer;
        size = load.get("size").asInt();
        inFlight = load.get("inFlight").asInt();
        durationMs = load.get("durationMs").asInt();
        finished = new CountDownLatch(inFlight);
    }

    Map<String, Object> run() throws InterruptedException {
        byte[][] payloads = new byte[inFlight][size];
        for (int i = 0; i < inFlight; i++)
            new Random(i).nextBytes(payloads[i]);
        long start = System.nanoTime();
        for (byte[] payload : payloads)
            send(payload);
        Thread.sleep(durationMs);
        running = false;
        if (!finished.await(30, TimeUnit.SECONDS))
            throw new IllegalStateException("An echo was lost or wrong");
        double rate = 1e9 * replies.sum() / (System.nanoTime() - start);
        Collections.sort(latencies);
        return Map.of("rate", rate, "p50", percentile(50), "p99", percentile(99));
    }

    private double percentile(int p) {
        return latencies.isEmpty() ? 0 : latencies.get(latencies.size() * p / 100) / 1e3;
    }

    private void send(byte[] payload) {
        long sentAt = inFlight == 1 ? System.nanoTime() : 0;
        payload[size - 1] = ++payload[0];
        RequestCallback<byte[]> callback = reply -> {
            byte[] echo = reply.payload;
            if (echo.length != size || echo[0] != payload[0] || echo[4] != payload[4] || echo[size - 1] != payload[size - 1])
                return;
            replies.increment();
            if (inFlight == 1)
                latencies.add(System.nanoTime() - sentAt);
            if (running)
                send(payload);
            else
                finished.countDown();
        };
        service.sendWithCallback(Message.out(Verb.RANGE_REQ, payload), peer, callback);
    }
}
