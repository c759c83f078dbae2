function values = adaf_array(tensor)
% ADAF_ARRAY  A tensor from an adaf reply as an array of the same shape. A null tensor gives [].
    values = [];
    if isempty(tensor)
        return
    end
    values = matlab.net.base64decode(tensor.data);
    if ~strcmp(tensor.dtype, 'uint8')
        values = typecast(values, 'single');
    end
    if strcmp(tensor.dtype, 'complex64')
        values = complex(values(1:2:end), values(2:2:end));
    end
    % Replies are row-major, so the last axis is filled first.
    shape = [tensor.shape(:).', 1];
    values = permute(reshape(values, fliplr(shape)), numel(shape):-1:1);
end
