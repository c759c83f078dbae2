function reply = adaf_request(method, route, body)
% ADAF_REQUEST  Sends a struct to the adaf service as JSON, and returns the reply as a struct.
%   It reads ADAF_URL and ADAF_API_KEY. It goes through curl, because webwrite hides a refusal's
%   detail, and Octave's cannot send JSON.
    url = getenv('ADAF_URL');
    if isempty(url)
        url = 'http://127.0.0.1:8000';
    end
    key = '';
    if ~isempty(getenv('ADAF_API_KEY'))
        key = sprintf('--header "Authorization: Bearer %s"', getenv('ADAF_API_KEY'));
    end

    name = tempname();
    file = fopen(name, 'w');
    fwrite(file, unicode2native(jsonencode(body), 'UTF-8'));
    fclose(file);
    [status, text] = system(sprintf( ...
        'curl --silent --request %s %s --header "Content-Type: application/json" --data-binary "@%s" "%s%s"', ...
        method, key, name, url, route));
    delete(name);

    if status ~= 0
        error('adaf:unreachable', 'curl could not reach %s (exit status %d)', url, status);
    end
    reply = jsondecode(text);
    if isfield(reply, 'code')
        error(['adaf:' reply.code], '%s', reply.detail);
    end
end
