package org.apache.cassandra.net;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.reflect.Field;
import java.lang.reflect.Method;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Supplier;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.cassandra.config.DatabaseDescriptor;
import org.apache.cassandra.db.MutationVerbHandler;
import org.apache.cassandra.exceptions.RequestFailureReason;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.net.OutboundConnectionSettings.Framing;
import org.apache.cassandra.utils.FBUtilities;
import org.slf4j.LoggerFactory;

/**
 * Cassandra's MessagingService with no database behind it. Each line of input is a command in JSON,
 * and gets one line in answer. It ends when its input does.
 */
public final class Harness {
    static final ObjectMapper JSON = new ObjectMapper();
    private static MessagingService service;

    public static void main(String[] args) {
        try {
            start(args);
            BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
            System.out.println("ready");
            for (String line; (line = input.readLine()) != null;)
                System.out.println(JSON.writeValueAsString(run(JSON.readTree(line))));
        } catch (Throwable error) {
            error.printStackTrace();
        }
        Runtime.getRuntime().halt(0);
    }

    /** An argument is the newest version to speak, so as to stand in for an older node. */
    private static void start(String[] args) throws Exception {
        DatabaseDescriptor.daemonInitialization();
        if (args.length > 0)
            MessagingService.accept_messaging = new AcceptVersions(MessagingService.minimum_version, Integer.parseInt(args[0]));
        Thread.setDefaultUncaughtExceptionHandler((thread, error) -> LoggerFactory.getLogger(Harness.class).error("Uncaught", error));
        Release.prepare();
        Blob.install();
        IVerbHandler<Object> handler = Harness::answer;
        for (Verb verb : new Verb[] { Verb.RANGE_REQ, Verb.TRUNCATE_REQ, Verb.ECHO_REQ })
            Blob.set(verb, "handler", (Supplier<?>) () -> handler);
        service = MessagingService.instance();
        service.listen();
        service.waitUntilListening();
    }

    /** Echoes the payload and the headers, unless a header asks for something else. */
    private static void answer(Message<Object> message) {
        if (message.forwardTo() != null)
            forward(message);
        Map<String, byte[]> headers = message.header.customParams();
        if (headers == null) {
            // Before version 12, Cassandra reads an empty payload as null.
            service.send(message.responseWith(message.payload == null ? NoPayload.noPayload : message.payload), message.from());
        } else if (headers.containsKey("throw")) {
            throw new IllegalStateException("as asked");
        } else if (headers.containsKey("fail")) {
            String reason = new String(headers.get("fail"), StandardCharsets.UTF_8);
            service.send(message.failureResponse(RequestFailureReason.valueOf(reason)), message.from());
        } else {
            Map<String, byte[]> echoed = new TreeMap<>(headers);
            long lifeMs = TimeUnit.NANOSECONDS.toMillis(message.expiresAtNanos() - message.createdAtNanos());
            echoed.put("life", Long.toString(lifeMs).getBytes(StandardCharsets.UTF_8));
            service.send(message.responseWith(message.payload).withParam(ParamType.CUSTOM_MAP, echoed), message.from());
        }
    }

    /** Passes a message on with the code that Cassandra has for mutations. */
    private static void forward(Message<Object> message) {
        try {
            Method forward = MutationVerbHandler.class.getDeclaredMethod("forwardToLocalNodes", Message.class, ForwardingInfo.class);
            forward.setAccessible(true);
            forward.invoke(MutationVerbHandler.instance, message, message.forwardTo());
        } catch (ReflectiveOperationException error) {
            throw new IllegalStateException(error);
        }
    }

    private static Object run(JsonNode command) throws Exception {
        InetAddressAndPort peer = InetAddressAndPort.getByName(command.path("peer").asText("127.0.0.1"));
        switch (command.get("do").asText()) {
            case "route":
                return route(peer, Framing.valueOf(command.get("framing").asText().toUpperCase()));
            case "ask":
                return ask(peer, command);
            case "counters":
                InboundMessageHandlers in = service.getInbound(peer);
                return Map.of("expired", in.expiredCount(), "errors", in.errorCount(),
                              "recovered", in.corruptFramesRecovered(), "unrecovered", in.corruptFramesUnrecovered());
            case "setNextId":
                Field nextId = Message.class.getDeclaredField("nextId");
                nextId.setAccessible(true);
                ((AtomicInteger) nextId.get(null)).set(command.get("id").asInt() - 1);
                return true;
            case "inline":
                // Without the hops to other threads, which is the fastest way to run a trivial handler.
                for (Verb verb : new Verb[] { Verb.RANGE_REQ, Verb.RANGE_RSP })
                    Blob.set(verb, "stage", org.apache.cassandra.concurrent.Stage.IMMEDIATE);
                return true;
            case "load":
                return new Load(service, peer, command).run();
            case "vectors":
                return new Vectors().all();
            default:
                throw new IllegalArgumentException(command.toString());
        }
    }

    /** Sets up the connections to a peer. Left to itself, Cassandra would look it up in a table. */
    private static boolean route(InetAddressAndPort peer, Framing framing) throws Exception {
        OutboundConnections old = service.channelManagers.remove(peer);
        if (old != null)
            old.close(false).get();
        service.versions.set(peer, MessagingService.accept_messaging.max);
        OutboundConnectionSettings settings = new OutboundConnectionSettings(peer).withConnectTo(peer).withFraming(framing);
        OutboundConnections.tryRegister(service.channelManagers, peer, settings.withDefaults(ConnectionCategory.MESSAGING));
        return true;
    }

    /** Sends a blob of `size` bytes, or no payload if there is no size, and describes the outcome. */
    private static Map<String, Object> ask(InetAddressAndPort peer, JsonNode command) throws Exception {
        byte[] blob = command.has("size") ? Blob.pattern(command.get("size").asInt()) : null;
        Message.Builder<Object> builder = Message.builder(blob == null ? Verb.TRUNCATE_REQ : Verb.RANGE_REQ, blob == null ? NoPayload.noPayload : blob);
        builder.from(FBUtilities.getBroadcastAddressAndPort());
        command.path("headers").fields().forEachRemaining(
            header -> builder.withCustomParam(header.getKey(), header.getValue().asText().getBytes(StandardCharsets.UTF_8)));
        if (command.has("timeoutMs"))
            builder.withExpiresAt(builder.build().createdAtNanos() + TimeUnit.MILLISECONDS.toNanos(command.get("timeoutMs").asLong()));
        ConnectionType type = command.has("connection") ? ConnectionType.fromId(command.get("connection").asInt()) : null;

        CompletableFuture<Map<String, Object>> outcome = new CompletableFuture<>();
        service.sendWithCallback(builder.build(), peer, new Release.Callback() {
            public void onResponse(Message<Object> reply) {
                Map<String, Object> result = new TreeMap<>();
                result.put("outcome", blob == null || Arrays.equals(blob, (byte[]) reply.payload) ? "OK" : "WRONG");
                if (reply.header.customParams() != null)
                    reply.header.customParams().forEach((name, value) -> result.put(name, new String(value, StandardCharsets.UTF_8)));
                outcome.complete(result);
            }

            public void failed(RequestFailureReason reason) {
                outcome.complete(Map.of("outcome", reason.name()));
            }

            public boolean invokeOnFailure() {
                return true;
            }
        }, type);
        return outcome.get(90, TimeUnit.SECONDS);
    }
}
