import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/**
 * Refuses small segments and a setting for elections, as a provider may, and any topic with
 * "forbidden" in its name.
 */
public class TopicPolicy implements CreateTopicPolicy {
    private static final long LEAST_SEGMENT_BYTES = 50 << 20;

    @Override
    public void validate(RequestMetadata request) {
        String size = request.configs().get("segment.bytes");
        if (size != null && Long.parseLong(size) < LEAST_SEGMENT_BYTES) {
            throw new PolicyViolationException("segment.bytes is below " + LEAST_SEGMENT_BYTES);
        }
        boolean isInternal = request.topic().startsWith("__");
        if (!isInternal && request.configs().containsKey("unclean.leader.election.enable")) {
            throw new PolicyViolationException("elections are the provider's business");
        }
        if (request.topic().contains("forbidden")) {
            throw new PolicyViolationException("that name is against the house rules");
        }
    }

    @Override
    public void configure(Map<String, ?> configs) {}

    @Override
    public void close() {}
}
